version: 1
subsystems:
  Stage:
    description: Aggregate, then add noise.
    parameters: {D: null, share: 1}
    inputs: [in]
    outputs: [out]
    blocks:
      mix:   {type: Aggregator, D: D}
      noise: {type: GaussianMechanism, share: share}
    wires: [in -> mix -> noise -> out]
