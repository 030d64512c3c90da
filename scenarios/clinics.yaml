version: 1
description: Publish the daily visits to six clinics from the table clinics.csv, which is generated.
privacy: {epsilon: 0.5, delta: 1e-6}

blocks:
  clinics:
    type: Agent
    count: 6
    # Each clinic's demand drifts, and its daily count scatters around it.
    A: 1
    C: 1
    W: 4
    V: 25
    x0: 80
    P0: 900
    # Hides one person's visits: one a day to one clinic, on up to four days.
    rho: 2
  mix:    {type: Aggregator, D: optimal}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  total:  {type: Readout, L: {each: 1}}
  out:    {type: Publish}

topologies:
  two_stage:           [clinics.y -> mix -> noise -> filter -> total -> out]
  input_perturbation:  [clinics.y -> noise -> filter -> total -> out]
  output_perturbation: [clinics.y -> filter -> total -> noise -> out]

data: {time: day, agent: clinic, measurements: [visits]}
run: {steps: 90, burn_in: 30, runs: 200, seed: 1, log: [out]}
