"""An empirical test of the privacy guarantee."""
