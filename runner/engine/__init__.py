"""Stepping a Program over a batch of runs."""
