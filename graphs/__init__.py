"""From a scenario file to a checked diagram to a compiled plan."""
