"""What `Longitudinal`'s default gains, and its false alarms: python validation/longitudinal_defaults.py

The field trial has its coverage.
"""

import warnings

import numpy as np
import pandas as pd
from designs.repeated import Growth, Visits

SETS = 500
TAUS = np.arange(1, 10) / 10
GAINS = {
    "20 subjects × 5": (Visits(subjects=20), 0.5, "x1"),
    "30 subjects × 5": (Visits(subjects=30), 0.5, "x1"),
    "100 subjects × 5, four terms": (Visits(subjects=100, terms=4), 0.5, "x3"),
    "the same, uncorrelated": (Visits(subjects=100, terms=4, correlation=0), 0.5, "x3"),
    "160 subjects, unequal visits": (Visits(subjects=160, visits=4, unequal=True), 0.9, "x1"),
    "growth with dropout": (Growth(subjects=100, centre=0.25), 0.25, "time:arm"),
}
SOUND = {
    "100 rows": Visits(subjects=100, visits=1),
    "40 subjects × 5": Visits(subjects=40),
    "100 subjects × 5, serial, four terms": Visits(subjects=100, terms=4, serial=True),
    "160 subjects, unequal visits": Visits(subjects=160, visits=4, unequal=True),
}


def models(source):
    return (source.model(source(np.random.default_rng(seed))) for seed in range(SETS))


def gain(source, tau: float, term: str) -> dict[str, float]:
    """The share of sets in which the default is the combined estimator, and its efficiency against independence."""
    errors, combined = [], []
    for model in models(source):
        fits = [model.fit(tau, method=method, inference=None) for method in ("independence", None)]
        errors.append([fit.coef[term].iloc[0] - source.truth(tau)[term] for fit in fits])
        combined.append(fits[1].diagnostics["working_correlation"].iloc[0])
    of_independence, of_default = np.mean(np.square(errors), axis=0)
    return {"tau": tau, "combined": np.mean(combined), "efficiency": of_independence / of_default}


def false_alarms(source) -> pd.Series:
    """The share of fits, each at nine taus, in which a quick check fails."""
    failed = []
    for model in models(source):
        checks = model.fit(TAUS, inference=None).record.checks
        names = {check.name for check in checks}
        failed.append({name: any(each.name == name and not each.holds for each in checks) for name in names})
    table = pd.DataFrame(failed).eq(True)
    return table.assign(any=table.any(axis=1)).mean()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(pd.DataFrame({name: gain(*case) for name, case in GAINS.items()}).T.round(2))
    print(pd.DataFrame({name: false_alarms(source) for name, source in SOUND.items()}).round(3).to_string())
