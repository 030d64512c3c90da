# Version 1 of the scenario format. It must keep opening, so never edit it.
version: 1
description: Every key of the format.
privacy: {epsilon: ln(3), delta: 5e-2, calibration: kappa}
parameters: {n: 2 * half, half: 2}
horizon: 3
include: [scenario_v1_parts.yaml]

blocks:
  plant:
    type: Agent
    C: 1
    V: {file: scenario_v1_variance.csv}
    rho: 1
    agents:
      - {name: plain, count: n, A: 0.5 + 0.1 * i, W: {per_step: [0.1, 0.2, 0.3, 0.4]}}
      - &odd {A: {diag: [0.9, 0.1 * t]}, C: ones, W: {square_of: [[1, 0.5]]}, x0: [1, 2], P0: 2}
      - {<<: *odd, count: 2, rho: {per_agent: [1, 2]}}
  stage:  {type: Stage, D: optimal}
  filter: {type: KalmanFilter}
  total:  {type: Readout, L: ones}
  out:    {type: Publish}

wires:
  - filter -> total -> out

topologies:
  two_stage: [plant.y -> stage -> filter]
  summed:
    description: A plain sum, on a smaller budget.
    wires: [plant.y -> stage -> filter]
    blocks: {stage: {type: Stage, D: {each: 1}}}
    privacy: {epsilon: 0.5}
  no_privacy: {private: false, wires: [plant.y -> filter]}

run: {steps: 4, burn_in: 1, runs: 8, seed: 3, log: [plant.x, stage], log_runs: 2, log_every: 2, compress: true, precision: float32}
sweep: {half: [1, 2]}
data: {time: day, agent: meter, measurements: [load], where: {kind: hourly}}
