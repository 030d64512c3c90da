version: 1
description: Track a non-linear epidemic with the linear private filter, and with the extended one.
privacy: {epsilon: ln(3), delta: 0.02}
parameters: {beta: 0.5, tau: 0.2, theta: 0.1, people: 1e7}

blocks:
  areas:
    type: SEIR
    count: 12
    beta: beta
    people: people
    # State: infectious yesterday, newly recovered, exposed, infectious, recovered.
    A: [[0, 0, 0,       1,         0],
        [0, 0, 0,       theta,     0],
        [0, 0, 1 - tau, beta,      0],
        [0, 0, tau,     1 - theta, 0],
        [0, 0, 0,       theta,     1]]
    C: [[-1, 0, 0, 1, 0],
        [ 0, 1, 0, 0, 0]]
    W: [[0,  0,     0,     0,    0],
        [0,  0.3,  -0.15,  0,    0],
        [0, -0.15,  0.3,  -0.15, 0],
        [0,  0,    -0.15,  0.3,  0],
        [0,  0,     0,     0,    0]]
    V: 0.4
    rho: sqrt(3)
    x0: [10, 1, 15, 12, 0]
  mix:        {type: Aggregator, D: optimal}
  # The sum cannot tell how far each area's epidemic has come, so the extended filter gets a channel for each too.
  mix_each:   {type: Aggregator, D: optimal, individual: 0.1}
  noise:      {type: GaussianMechanism}
  filter:     {type: KalmanFilter}
  ekf:        {type: ExtendedKalmanFilter}
  infectious: {type: Readout, L: {each: [0, 0, 0, 1, 0]}}
  out:        {type: Publish}

wires:
  - infectious -> out

topologies:
  two_stage:          [areas.y -> mix -> noise -> filter -> infectious]
  input_perturbation: [areas.y -> noise -> filter -> infectious]
  extended:           [areas.y -> mix_each -> noise -> ekf -> infectious]

# The linear filter fails from about step 40. To see the whole epidemic, add --steps 91.
run: {steps: 22, burn_in: 16, runs: 200, seed: 1, log: [out]}
