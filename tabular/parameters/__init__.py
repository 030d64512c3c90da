"""Reads a model's parameters from files: matrices, and tables of agents. No private data passes through here."""
