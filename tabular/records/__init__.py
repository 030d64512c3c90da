"""Recorded measurements: from a table to each agent's time series."""
