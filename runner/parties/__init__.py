"""A release with no trusted aggregator: agents, servers and a publisher, each in a process of its own."""
