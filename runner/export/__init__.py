"""Writes a design for use elsewhere: as arrays, as C, or as an FMU."""
