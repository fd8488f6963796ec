"""Yin & Cai's equation when some rows' quantiles lie beyond follow-up.

The paper assumes that none does (its appendix, condition ii). Such a row can never be seen to outlive its
quantile, so it tilts the plane, however large the sample. The equation stays unbiased under any weights that
depend on the covariates alone, so these rows get the weight 0. Ĝ still uses every row.

- The paper's own answer can pull every fitted quantile inside follow-up, and so cannot show which rows to drop.
  Peng & Huang's estimate does. If it puts no row past the end, every weight is 1.
- If it does put some there, others lie just before the end, where Ĝ is near 0 and the score is nearly all noise.
  So each row is weighted by its score's precision, which falls from 1 to 0 with Ĝ at its quantile.
- The equation is solved, and rows that its root puts at or past the end are dropped too, until there is none.
  Rows never come back: each that did would pull the plane down, and so let in more.
- A resample starts from the sample's weights.
"""

from typing import NamedTuple

import numpy as np

from frequentist.censoring.kaplan_meier import Timeline, censoring_curve, perturbed_curve, tally
from frequentist.compiled import Flags, Floats, kernel
from frequentist.estimators.yin_cai import (
    Equation,
    Root,
    SurvivalData,
    estimate,
    evaluate,
    is_far_from_root,
    search_on,
)
from frequentist.solver.linear import assign, distance, multiply
from frequentist.solver.screening import tie_tolerance

_STILL_FOLLOWED = 0.5  # where Ĝ ends above this, the events ran out first, and follow-up has no end in sight


class Solution(NamedTuple):
    root: Root
    equation: Equation  # the one that it solves, whose case weights are 0 for the rows left out


@kernel
def last_follow_up(line: Timeline, event: Flags, u: Floats) -> Floats:
    """For each stratum, the last time of a row with weight; infinite if most would be followed longer."""
    events, censored, later = tally(line, event, u)
    last = np.full(line.starts.size - 1, np.inf)
    for s in range(last.size):
        followed = 1.0
        for k in range(line.starts[s], line.starts[s + 1]):
            if censored[k] > 0:
                followed *= later[k] / (later[k] + censored[k])
            if events[k] + censored[k] > 0 and followed <= _STILL_FOLLOWED:
                last[s] = line.times[k]
    return last


def row_weights(data: SurvivalData, pilot: Floats, tau: float) -> Floats:
    """Each row's weight in the equation, from its quantile by a `pilot` estimate."""
    line = data.line
    ones = np.ones(len(data.y))
    past = pilot @ data.rows.xt - tie_tolerance(pilot) > last_follow_up(line, data.event, ones)[line.stratum]
    if not past.any():
        return ones
    whole = Equation(data, censoring_curve(line, data.event, ones), ones, tau, np.zeros_like(pilot))
    inverse = evaluate(whole, pilot).w
    # The variance of a score is (1 − τ)(1/G − 1 + τ), which is τ(1 − τ) where nobody is censored.
    return np.where(past, 0.0, tau / (inverse - 1 + tau))


@kernel
def _on_rows_inside(equation: Equation, beta: Floats, last: Floats, margin: float) -> Equation:
    """Without the rows that `beta` puts more than `margin` after the end of follow-up."""
    data = equation.data
    u = np.empty(equation.u.size)
    multiply(data.rows.xt, beta, u)
    for i in range(u.size):
        u[i] = 0.0 if u[i] > last[data.line.stratum[i]] + margin else equation.u[i]
    return Equation(data, equation.curve, u, equation.tau, equation.shift)


@kernel
def solve_within_follow_up(equation: Equation, last: Floats, start: Floats) -> Solution:
    """Solve the equation, and drop the rows that reach `last`, in turn. `start` affects only the time taken."""
    root = search_on(equation, estimate(equation, start))
    while np.isfinite(root.beta[0]):
        # A plane that rests on the end of follow-up may be held there by the very rows that it should drop.
        tolerance = tie_tolerance(root.beta)
        fewer = _on_rows_inside(equation, root.beta, last, -tolerance)
        if distance(fewer.u, equation.u) == 0:
            break
        following = search_on(fewer, estimate(fewer, root.beta))
        none_past = distance(_on_rows_inside(equation, root.beta, last, tolerance).u, equation.u) == 0
        if np.isnan(following.beta[0]) and none_past:
            break  # those rows alone determine a term, and their quantile is an event at the very end
        equation = fewer
        root = following
    near = np.isfinite(root.beta[0]) and not is_far_from_root(equation, root.beta)
    return Solution(Root(root.beta, root.previous, root.norm, root.steps, near), equation)


@kernel
def refit(
    data: SurvivalData,
    taus: Floats,
    starts: Floats,
    kept: Floats,
    weights: Floats,
    shifts: Floats,
    perturbed: bool,
    omit: bool,
) -> Floats:
    """Estimates (resamples, taus, terms), for bootstrap counts or, if `perturbed`, for the multipliers of (5).

    `kept` holds the sample's row weights at each tau. Without `omit` the estimator is the paper's. An
    estimate is NaN where it does not converge, and infinite where it is not identified.
    """
    line = data.line
    out = np.full((weights.shape[0], taus.size, starts.shape[1]), np.nan)
    for b in range(weights.shape[0]):
        u = weights[b]
        curve = perturbed_curve(line, data.event, u) if perturbed else censoring_curve(line, data.event, u)
        last = last_follow_up(line, data.event, u)
        for t in range(taus.size):
            if np.isnan(starts[t, 0]):
                continue
            equation = Equation(data, curve, u * kept[t], taus[t], shifts[b, t])
            root = (
                solve_within_follow_up(equation, last, starts[t]).root
                if omit
                else estimate(equation, starts[t])
            )
            if root.settled:
                assign(out[b, t], root.beta)
            elif np.isnan(root.beta[0]):
                assign(out[b, t], np.full(root.beta.size, np.inf))
    return out
