"""Publishing from real measurements."""
