"""Reading logs, statistics, pictures and the report."""
