"""The exact solver of the hinge problem: minimise Σ w_i max(y_i − x_i'β, 0) + c'β over β, with w_i ≥ 0."""
