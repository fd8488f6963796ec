"""What a `SemiCompeting` result has to say of itself. Each function but the first gives no finding or one."""

from collections.abc import Sequence

import numpy as np

from frequentist.censoring.copulas import STRONGEST, family_code, weakest
from frequentist.compiled import Floats
from frequentist.errors import listing
from frequentist.findings import Finding
from frequentist.models.semi_competing_methods import HsiehMethod, MartingaleMethod

Method = HsiehMethod | MartingaleMethod

_SPANNED = 1e-8  # of the constant's squared length: what its regression on the terms may leave, from rounding


def kendall_remark(kendall: Floats, strata: Sequence[str]) -> Finding:
    found = listing((f"{value:.2f} ({label})" for value, label in zip(kendall, strata, strict=True)), 8)
    return Finding("remark", f"Estimated Kendall's tau: {found}.")


def choice(reason: str) -> list[Finding]:
    """Why the default is the martingale estimator, if it is."""
    if not reason:
        return []
    note = (
        f"The martingale estimator was chosen, as the design has {reason}. It takes one copula for all the "
        "rows, and linear quantiles for both times."
    )
    return [Finding("remark", note)]


def unsuited_design(method: Method) -> list[Finding]:
    if isinstance(method, HsiehMethod):
        if len(method.bandwidths) < 2:
            return []
        note = f"Kernel weights over {len(method.bandwidths)} continuous covariates bias the slopes and the check."
        remedy = 'Use estimator="martingale", without `bandwidth`, `pair_weight`, `weighting` or `beyond_follow_up`.'
        return [Finding("in doubt", note, f"{note} {remedy}")]
    means = method.design.rows.xt.mean(
        axis=1
    )  # the terms are orthonormal, so these are the constant's coordinates
    if means @ means > 1 - _SPANNED:
        return []
    note = (
        "With no intercept the model can hardly hold at every lower tau, as the martingale estimator needs."
    )
    return [Finding("in doubt", note, f'{note} Remove the "0 +" or "- 1" from the formula.')]


def kendall_at_range_end(method: Method, kendall: Floats) -> list[Finding]:
    ends = np.isclose(kendall, weakest(family_code(method.family))) | np.isclose(kendall, STRONGEST)
    if not ends.any():
        return []
    where = listing(f"{kendall[s]:g} ({method.labels[s]})" for s in np.flatnonzero(ends))
    note = f"The estimate of Kendall's tau is held at the end of the {method.family} copula's range: {where}."
    advice = 'The sample may be too small, or the dependence negative: try copula="frank", or fix `kendall`.'
    if len(method.labels) > 1:
        advice = (
            'The stratum may be too small, or the dependence negative: merge strata, try copula="frank", fix '
            '`kendall`, or estimate one for all the rows with estimator="martingale".'
        )
    return [Finding("in doubt", note, f"{note} {advice}")]
