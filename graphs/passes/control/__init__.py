"""Finds each regulator's problem from the wiring, and designs its gains."""
