"""Quantile regression for repeated, clustered and censored data, frequentist and Bayesian."""
