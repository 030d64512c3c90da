"""The design problem for D: its definition, checks and scaling."""
