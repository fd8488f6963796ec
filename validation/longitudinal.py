"""Efficiency, convergence and coverage of Fu & Wang's estimators: python validation/longitudinal.py"""

import warnings

import numpy as np

from frequentist import ConvergenceWarning, DataWarning, Longitudinal
from frequentist.simulation import FuWang

METHODS = ("independence", "weighted", "combined")
CASES = [
    {"errors": "t3"},
    {"errors": "chi2"},
    {"rho": 0.3},
    {"rho": 0.9},
    {"errors": "heteroscedastic"},
    {"errors": "multivariate-t3", "rho": 0.7},
    {"errors": "normal+chi2"},
    {"errors": "chi2+chi2"},
]


def run(designs: list[FuWang], formula: str, title: str) -> None:
    rng, rows = np.random.default_rng(1), []
    for design in designs:
        model = Longitudinal(formula, design(rng), cluster="subject")
        fits = [model.fit(design.tau, method=method, inference="smoothing") for method in METHODS]
        rows.append([(fit.coef["x"].iloc[0] - 1, fit.se["x"].iloc[0]) for fit in fits])
    error, se = np.transpose(rows)
    print(f"{title}, {formula}, {len(designs)} sets")
    for k, method in enumerate(METHODS):
        efficiency, z = np.mean(error[0] ** 2) / np.mean(error[k] ** 2), np.abs(error[k] / se[k])
        print(
            f"  {method:13} bias {error[k].mean():6.3f}  efficiency {efficiency:.2f}"
            f"  coverage {np.mean(z < 1.96):.3f}  not converged {np.isnan(z).sum()}"
            f"  over 6 standard errors out {np.sum(z > 6)}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    warnings.simplefilter("ignore", DataWarning)
    for formula in ("y ~ 0 + x", "y ~ x"):
        run([FuWang(rho=0.7, balanced=False)] * 1000, formula, "case 2, rho 0.7, unbalanced, median")
    mixed = [
        FuWang(**case, balanced=balanced, tau=tau)
        for case in CASES
        for balanced in (True, False)
        for tau in (0.25, 0.5, 0.75)
    ]
    for formula in ("y ~ 0 + x", "y ~ x"):
        run(mixed * 21, formula, "all cases")
