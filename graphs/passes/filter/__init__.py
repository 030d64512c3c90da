"""Finds each filter's model from the wiring, and designs its gains."""
