"""Studies on recorded measurements, for `run --data`."""
