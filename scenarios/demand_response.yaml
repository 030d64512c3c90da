version: 1
description: Hold the total draw of 300 thermal loads at its schedule with one broadcast signal.
privacy: {epsilon: 1, delta: 1e-5}
parameters: {coolers: 150, heaters: 100, freezers: 50, dt: 5}

blocks:
  # The state is a load's draw above its schedule (kW), and a step is dt minutes.
  # The signal asks each load for a fraction of its rated power, which it follows with its thermal lag.
  loads:
    type: Agent
    C: 1
    V: 0.05 ** 2
    rho: 1  # hides 0.5 kW for four steps
    P0: 0.1
    agents:
      - {name: cooler,  count: coolers,  A: exp(-dt / 60),  B: 3 * (1 - exp(-dt / 60)),    W: 0.008 * dt}
      - {name: heater,  count: heaters,  A: exp(-dt / 180), B: 4.5 * (1 - exp(-dt / 180)), W: 0.004 * dt}
      - {name: freezer, count: freezers, A: exp(-dt / 30),  B: 1 - exp(-dt / 30),          W: 0.002 * dt}
  mix:    {type: Aggregator, D: optimal}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  lqr:    {type: LQRGain, Q: ones, R: 50 ** 2}  # a request of 10% costs as much as 5 kW off schedule
  out:    {type: Publish}

wires:
  - filter -> lqr
  - out -> loads.u
  - out -> filter.u

topologies:
  two_stage:           [loads.y -> mix -> noise -> filter, lqr -> out]
  input_perturbation:  [loads.y -> noise -> filter, lqr -> out]
  output_perturbation: [loads.y -> filter, lqr -> noise -> out]
  no_privacy:          {private: false, wires: [loads.y -> filter, lqr -> out]}

run: {steps: 432, burn_in: 144, runs: 100, seed: 1}
