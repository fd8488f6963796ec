"""Hsieh, Ding, Wang & Chi (2013), Open Journal of Statistics 3: quantile regression for semi-competing risks.

The non-terminal event time T is censored by the terminal time D and by an independent time C. The
estimate is the root of (4),

    Σ u_i x_i { δ_i I(y_i ≤ x_i'β) / Ĥ(X_i) − τ } = 0,    Ĥ(t) = Ĝ(t) φ'(Ŝ_T(t)) / φ'(Ŝ_W(t)),

where Ĥ, from (5), is the chance that an event at t is seen. It is estimated within each stratum or
kernel window: Ĝ and Ŝ_W by Kaplan-Meier, the copula by the concordance equation, and Ŝ_T by the
copula-graphic curve.

Departures from the printed text:

- 1 / (nĤ) is a tangent approximation to the jump of Ŝ_T at the event. As printed it takes the curves just
  after the event ("right"), where both can be 0. The default takes them just before ("left"). Under strong
  dependence the two are biased in opposite directions, and the "jump" itself is not: with one coefficient
  a stratum it gives exactly the copula-graphic quantile.
- A tangent that is undefined or over twice the jump, as at the first event under Gumbel's copula, is
  replaced by the jump.
- A kernel window with no comparable pair takes the association of its whole stratum.
"""

from typing import NamedTuple

import numpy as np

from frequentist.censoring.association import Pairs, PairWeight, estimate_kendall, make_pairs
from frequentist.censoring.copula_graphic import copula_graphic
from frequentist.censoring.copulas import log_slope, parameter
from frequentist.censoring.kaplan_meier import Timeline, censoring_curve, make_timeline, tally
from frequentist.censoring.smoothing import Windows, make_windows, window_weights
from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.solver.linear import accumulate, assign
from frequentist.solver.screening import Rows, resample_band, solve
from frequentist.solver.simplex import OPTIMAL, vertex_at

LEFT, RIGHT, JUMP = 0, 1, 2
WEIGHTINGS = {"left": LEFT, "right": RIGHT, "jump": JUMP}


class Stratum(NamedTuple):
    x: Timeline
    y: Timeline
    event: Flags
    terminal: Flags
    either: Flags
    pairs: Pairs
    windows: Windows


def make_stratum(
    time: Floats, event: Flags, end: Floats, terminal: Flags, z: Floats, pair_weight: PairWeight | None
) -> Stratum:
    one = np.zeros(len(time), np.int64)
    x, y = make_timeline(time, one), make_timeline(end, one)
    pairs = make_pairs(x, event, y, terminal, pair_weight)
    return Stratum(x, y, event, terminal, event | terminal, pairs, make_windows(z))


@kernel
def _association(data: Stratum, weights: Floats, family: int) -> float:
    return estimate_kendall(data.pairs, weights, censoring_curve(data.y, data.terminal, weights), family)


@kernel
def inverse_weights(
    data: Stratum, members: Ints, weights: Floats, family: int, fixed: float, weighting: int, out: Floats
) -> Floats:
    """Write uδ/Ĥ of the stratum's `members` into `out`, for each row of case weights.

    Returns Kendall's tau for each: the mean over the events' windows, or `fixed` unless that is NaN.
    Where it cannot be estimated it is NaN, and so is the weight of each event that follows a death.
    """
    n, count = members.size, data.windows.widths.size
    u, height, mass = np.empty(n), np.empty(n), np.empty(n)
    kendalls = np.empty(weights.shape[0])
    for b in range(weights.shape[0]):
        events = np.zeros(count)
        for i in range(n):
            u[i], out[b, members[i]] = weights[b, members[i]], 0.0
            events[data.windows.window[i]] += u[i] * data.event[i]
        total = 0.0
        for which in range(count):
            if events[which] == 0:
                continue
            window_weights(data.windows, which, u, height, mass)
            kendall = _association(data, height, family) if np.isnan(fixed) else fixed
            if np.isnan(kendall):
                kendall = _association(data, u, family)
            total += kendall * events[which]
            a = parameter(family, 0.0 if np.isnan(kendall) else kendall)
            censoring = censoring_curve(data.y, data.terminal, mass)
            margin, joint = copula_graphic(data.x, data.event, data.either, mass, family, a)
            tied, size = tally(data.x, data.event, mass)[0], mass.sum()
            for i in range(n):
                if data.event[i] and u[i] > 0 and data.windows.window[i] == which:
                    k = data.x.slot[i]
                    own, both = (margin[k - 1], joint[k - 1]) if k > 0 else (1.0, 1.0)
                    inverse = (own - margin[k]) * size / tied[k]
                    s_t, s_w = (own, both) if weighting == LEFT else (margin[k], joint[k])
                    ratio = np.exp(log_slope(family, a, s_w) - log_slope(family, a, s_t))
                    tangent = ratio / censoring[data.pairs.y_first[i]]
                    if weighting != JUMP and 0 < tangent <= 2 * inverse:
                        inverse = tangent
                    out[b, members[i]] = np.nan if np.isnan(kendall) and own > both + 1e-9 else u[i] * inverse
        kendalls[b] = total / events.sum()
    return kendalls


@kernel
def refit(rows: Rows, y: Floats, taus: Floats, starts: Floats, weights: Floats, inverse: Floats) -> Floats:
    """The root of (4) for each row of case weights and of inverse weights, (resamples, taus, terms)."""
    p = starts.shape[1]
    out = np.full((weights.shape[0], taus.size, p), np.nan)
    total, observed, c = np.empty(p), np.empty(p), np.empty(p)
    for b in range(weights.shape[0]):
        accumulate(rows.xt, weights[b], total)
        accumulate(rows.xt, inverse[b], observed)
        for t in range(taus.size):
            if np.isfinite(starts[t, 0] + observed[0]):
                for k in range(p):
                    c[k] = observed[k] - taus[t] * total[k]
                vertex = vertex_at(starts[t])
                if solve(rows, y, inverse[b], c, vertex, resample_band(rows)) == OPTIMAL:
                    assign(out[b, t], vertex.beta)
    return out
