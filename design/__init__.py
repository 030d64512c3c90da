"""The optimal aggregator, on plain arrays."""
