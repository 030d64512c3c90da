"""Differentially private Kalman filtering and LQG control, from a block diagram."""
