"""The design of a first stage with memory: a filter before the noise, for the events adjacency."""
