version: 1
description: Publish the mean speed of n cars, vans and trucks from their GPS positions.
privacy: {epsilon: 1, delta: 1e-5}
parameters: {n: 200, vans: n // 5, trucks: n // 10, cars: n - vans - trucks}

blocks:
  # The state is position (m) and speed (m/s), and a step is 1 s.
  vehicles:
    type: Agent
    A: [[1, 1], [0, 1]]
    C: [1, 0]
    rho: 50  # hides a shift of 10 m in 25 of one vehicle's reports
    x0: [0, 25]
    P0: {diag: [100, 4]}
    agents:
      # A random acceleration a (m/s^2) moves the state by [a / 2, a]. Phones are noisier than fitted receivers.
      - {name: car,   count: cars,   W: {square_of: [0.3 / 2, 0.3]}, V: 5 ** 2}
      - {name: van,   count: vans,   W: {square_of: [0.2 / 2, 0.2]}, V: 3 ** 2}
      - {name: truck, count: trucks, W: {square_of: [0.1 / 2, 0.1]}, V: 2 ** 2}
  mix:    {type: Aggregator, D: optimal}  # all kinds share A, so a plain sum does as well
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  speed:  {type: Readout, L: {each: [0, 1 / n]}}
  out:    {type: Publish}

wires:
  - filter -> speed

topologies:
  two_stage:           [vehicles.y -> mix -> noise -> filter, speed -> out]
  input_perturbation:  [vehicles.y -> noise -> filter, speed -> out]
  # This filter ignores the noise after it. A slower one, with assume: {V: 3000}, beats input perturbation.
  output_perturbation: [vehicles.y -> filter, speed -> noise -> out]
  no_privacy:          {private: false, wires: [vehicles.y -> filter, speed -> out]}

run: {steps: 400, burn_in: 200, runs: 100, seed: 1}
