"""The checker: from a designed diagram it gives each agent's mu, or the path that leaks. Start at `check.py`."""
