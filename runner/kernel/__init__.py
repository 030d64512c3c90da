"""The compiled kernel: one machine-code interpreter that steps many runs side by side, and its instructions."""
