"""Survival curves, copulas, and the inverse-probability weights that are built from them."""
