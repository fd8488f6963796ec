"""Resampling, the rank score test, and tests across quantiles."""
