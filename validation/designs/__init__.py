"""Studies unlike the papers' own simulations, each with a known quantile. `field_trial.py` runs them all."""

from designs import assay, dropout, extremes, paired, relapse, repeated
from designs.design import Design

DESIGNS: list[Design] = [
    *repeated.DESIGNS,
    *assay.DESIGNS,
    *extremes.DESIGNS,
    *paired.DESIGNS,
    *relapse.DESIGNS,
    *dropout.DESIGNS,
]
