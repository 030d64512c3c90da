"""Monte Carlo studies: batches, workers, checkpoints and statistics."""
