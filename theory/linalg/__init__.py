"""Structured matrices, Riccati equations and detectability."""
