version: 1
description: Keep four trucks at their distances, over a late radio link, without revealing how any one drives.
privacy: {epsilon: 2, delta: 1e-5}
sample_time: 0.5
time_unit: s

blocks:
  # The state is a truck's position (m) and speed (m/s), less those of its place in the platoon.
  # Each truck has an acceleration (m/s^2) of its own.
  trucks:
    type: Agent
    count: 4
    continuous: true
    A: [[0, 1], [0, -0.02 * i]]
    B: {own: [[0], [1]]}
    C: [1, 0]
    W: {diag: [0, 0.02]}
    V: 0.01
    P0: {diag: [4, 0.25]}
    rho: 0.5
  mix:    {type: Aggregator, D: optimal}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  lqr:
    type: LQRGain
    # The three gaps, and the leader's speed.
    Q:
      square_of:
        - [1, 0, -1, 0,  0, 0,  0, 0]
        - [0, 0,  1, 0, -1, 0,  0, 0]
        - [0, 0,  0, 0,  1, 0, -1, 0]
        - [0, 1,  0, 0,  0, 0,  0, 0]
    R: 4
  out:    {type: Publish}
  radio:  {type: Delay, steps: 1}

wires:
  - noise -> filter -> lqr -> out -> radio -> trucks.u
  - radio -> filter.u

topologies:
  two_stage:          [trucks.y -> mix -> noise]
  input_perturbation: [trucks.y -> noise]

run: {steps: 240, burn_in: 120, runs: 200, seed: 1, log: [trucks.x, out]}
