"""Reading, summarising and comparing the results in a log."""
