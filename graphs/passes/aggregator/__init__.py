"""Poses the problem of the optimal aggregator from the wiring, and solves it."""
