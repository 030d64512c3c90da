"""Diagrams: blocks, wires and subsystems."""
