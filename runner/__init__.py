"""Simulation, logs, audits and releases."""
