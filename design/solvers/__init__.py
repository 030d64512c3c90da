"""Searches for the optimal D, and proofs of how near they came."""
