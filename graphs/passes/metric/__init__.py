"""Finds a diagram's metric, predicts it, and bounds it."""
