"""Norms, realisations and output variances of linear systems."""
