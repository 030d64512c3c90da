version: 1
description: Steer ten agents while hiding single events, with a matrix and with a filter as the first stage.
privacy: {epsilon: ln(3), delta: 0.05, calibration: kappa}
parameters: {order: 2}

blocks:
  plant:
    type: Agent
    adjacency: events   # the sizes of a change, summed over time, are at most rho
    C: 1
    W: 0.02
    V: 0.1
    rho: 1
    x0: 20
    P0: 1
    agents:
      - {A: 1.1,  B: [0, 1, 0]}
      - {A: 0.85, B: [0, 0, 1]}
      - {A: 0.84, B: [1, 0, 0]}
      - {A: 0.7,  B: [0, 1, 0]}
      - {A: 0.75, B: [0, 0, 1]}
      - {A: 0.9,  B: [1, 0, 0]}
      - {A: 0.8,  B: [0, 1, 0]}
      - {A: 1.05, B: [0, 0, 1]}
      - {A: 0.99, B: [1, 0, 0]}
      - {A: 1.0,  B: [0, 1, 0]}
  mix:    {type: Aggregator, D: optimal}
  shape:  {type: Aggregator, D: optimal, memory: order}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  lqr:    {type: LQRGain, Q: ones, R: 1}
  out:    {type: Publish}

wires:
  - filter -> lqr -> out
  - lqr -> plant.u
  - lqr -> filter.u

topologies:
  matrix:     [plant.y -> mix -> noise -> filter]
  memory:     [plant.y -> shape -> noise -> filter]
  no_privacy: {private: false, wires: [plant.y -> filter]}

run: {steps: 500, burn_in: 250, runs: 200, seed: 1, log: [plant.x, filter, lqr]}
