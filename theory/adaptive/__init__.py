"""A filter that needs no model: it learns level, trend and seasons from a noisy series."""
