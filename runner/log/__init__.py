"""The HDF5 log: its format, and writing to it quickly."""
