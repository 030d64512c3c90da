"""The graphical editor."""
