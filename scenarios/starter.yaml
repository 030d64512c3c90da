version: 1
description: Publish the total load of thirty meters, of two kinds.
privacy: {epsilon: 1, delta: 1e-5}

# Numbers for expressions. Change one with --set n=300.
parameters: {n: 30}

blocks:
  # Each agent follows x(t+1) = A x + w and reports y = C x + v, where w and v have covariances W and V.
  # The guarantee hides any change of at most rho, in the 2-norm over all time, to one agent's reports.
  meters:
    type: Agent
    C: 1
    V: 0.2
    rho: 1
    agents:
      - {name: home, count: n - 5, A: 0.9,  W: 0.1}
      - {name: shop, count: 5,     A: 0.97, W: 0.3}
  mix:    {type: Aggregator, D: optimal}  # designed for the Readout downstream
  noise:  {type: GaussianMechanism}       # sized from what is upstream
  filter: {type: KalmanFilter}            # takes its model from what is upstream
  total:  {type: Readout, L: {each: 1}}   # the quantity to estimate
  out:    {type: Publish}

# These wires are common to every topology.
wires:
  - noise -> filter -> total -> out

topologies:
  two_stage:          [meters.y -> mix -> noise]
  input_perturbation: [meters.y -> noise]

run: {steps: 400, burn_in: 200, runs: 200, seed: 1}
