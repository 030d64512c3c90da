"""Kalman filter and LQR gains."""
