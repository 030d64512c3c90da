"""Steps a diagram through a record with gaps, for a release and for a study of recorded data."""
