"""Analyses of a diagram, each of which answers one question."""
