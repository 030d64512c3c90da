"""Every reader of tables, numbers and dates."""
