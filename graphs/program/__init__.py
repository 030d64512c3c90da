"""A designed diagram as plain data: what is checked, and what runs."""
