"""The mathematics, on arrays: models, Riccati equations, gains, norms and noise calibration."""
