"""The asymmetric-Laplace layer. It knows a model only through the problem that its estimate minimises."""
