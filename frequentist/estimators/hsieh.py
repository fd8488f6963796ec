"""Hsieh, Ding, Wang & Chi (2013), Open Journal of Statistics 3: quantile regression for semi-competing risks.

The non-terminal event time T is censored by the terminal time D and by an independent time C. The
estimate is the root of (4),

    Σ u_i x_i { δ_i I(y_i ≤ x_i'β) / Ĥ(X_i) − τ } = 0,    Ĥ(t) = Ĝ(t) φ'(Ŝ_T(t)) / φ'(Ŝ_W(t)),

where Ĥ, from (5), is the chance that an event at t is seen. It is estimated within each stratum or
kernel window: Ĝ and Ŝ_W by Kaplan-Meier, the copula by the concordance equation, and Ŝ_T by the
copula-graphic curve.

Departures from the printed text:

- 1 / (nĤ) is a tangent approximation to the jump of Ŝ_T at the event. As printed it takes the curves just
  after the event ("right"), where both can be 0. They can also be taken just before ("left"). Under strong
  dependence the two are biased in opposite directions, and the "jump" itself is not: with one coefficient
  a stratum it gives exactly the copula-graphic quantile.
- A tangent that is undefined or over twice the jump, as at the first event under Gumbel's copula, is
  replaced by the jump.
- A kernel window with no comparable pair takes the association of its whole stratum.
- Rows whose quantiles lie beyond follow-up can be left out of the sum: see `hsieh_follow_up`.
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

_LONGEST_TANGENT = 2  # in jumps of Ŝ_T; a longer one is no approximation to the jump
_FEW_FOLLOWED = 0.1  # of Ĝ. A handful who are followed for longer cannot supply a share of the events
_SAME_CURVE = 1e-9  # Ŝ_T and Ŝ_W differ by rounding alone until the first death


class Stratum(NamedTuple):
    """One stratum's rows, sorted once for all resamples: X is the non-terminal time, and Y the terminal one."""

    x: Timeline
    y: Timeline
    event: Flags
    terminal: Flags
    either: Flags
    pairs: Pairs
    windows: Windows


class Weights(NamedTuple):
    """What the curves give each row, for each set of case weights: arrays of (resamples, rows)."""

    inverse: Floats  # uδ/Ĥ
    last: Floats  # the last follow-up in the row's window; infinite if follow-up hid nothing there
    reach: Floats  # the level 1 − Ŝ_T at which the window's curve ends
    heirs: Floats  # u (1 − δ), over its mean in the window: how the rows would share the curve's remainder
    ended_by_death: Flags  # whether it is a kernel window in which most rows with no event died


class _Curves(NamedTuple):
    """One window's curves. All but Ĝ are by slot of X."""

    censoring: Floats  # Ĝ, by slot of Y
    margin: Floats  # Ŝ_T
    joint: Floats  # Ŝ_W
    event_share: Floats  # the share of the window's mass that has the event at this time


def make_stratum(
    time: Floats, event: Flags, end: Floats, terminal: Flags, z: Floats, pair_weight: PairWeight | None
) -> Stratum:
    one_group = np.zeros(len(time), np.int64)
    x = make_timeline(time, one_group)
    y = make_timeline(end, one_group)
    return Stratum(
        x=x,
        y=y,
        event=event,
        terminal=terminal,
        either=event | terminal,
        pairs=make_pairs(x, event, y, terminal, pair_weight),
        windows=make_windows(z),
    )


def empty_weights(resamples: int, rows: int) -> Weights:
    """Arrays for `fill_weights` to fill, as they stand for a row of weight 0."""
    shape = (resamples, rows)
    return Weights(
        inverse=np.zeros(shape),
        last=np.full(shape, np.inf),
        reach=np.ones(shape),
        heirs=np.zeros(shape),
        ended_by_death=np.zeros(shape, bool),
    )


@kernel
def _association(data: Stratum, weights: Floats, family: int) -> float:
    """Section 3.1: Kendall's tau from the concordance of comparable pairs."""
    return estimate_kendall(data.pairs, weights, censoring_curve(data.y, data.terminal, weights), family)


@kernel
def _window_curves(data: Stratum, mass: Floats, family: int, a: float) -> _Curves:
    margin, joint = copula_graphic(data.x, data.event, data.either, mass, family, a)
    return _Curves(
        censoring=censoring_curve(data.y, data.terminal, mass),
        margin=margin,
        joint=joint,
        event_share=tally(data.x, data.event, mass)[0] / mass.sum(),
    )


@kernel
def _inverse_chance(curves: _Curves, slot: int, y_slot: int, family: int, a: float, weighting: int) -> float:
    """1/Ĥ of (5), for an event in this slot of X and of Y."""
    margin_before = curves.margin[slot - 1] if slot > 0 else 1.0
    jump = (margin_before - curves.margin[slot]) / curves.event_share[slot]
    if weighting == JUMP:
        return jump
    if weighting == LEFT:
        margin = margin_before
        joint = curves.joint[slot - 1] if slot > 0 else 1.0
    else:
        margin = curves.margin[slot]
        joint = curves.joint[slot]
    tangent = np.exp(log_slope(family, a, joint) - log_slope(family, a, margin)) / curves.censoring[y_slot]
    return tangent if 0 < tangent <= _LONGEST_TANGENT * jump else jump


@kernel
def _last_follow_up(data: Stratum, mass: Floats, curves: _Curves) -> float:
    """The last time at which the window would have shown an event, which is where Ŝ_T ends.

    If Ŝ_T has fallen to 0 there, it is known up to the last terminal time, and for ever if that is a death.
    """
    last_x = 0
    last_y = 0
    for i in range(mass.size):
        if mass[i] > 0:
            last_x = max(last_x, data.x.slot[i])
            last_y = max(last_y, data.y.slot[i])
    if curves.margin[-1] > 0:
        return data.x.times[last_x]
    for i in range(mass.size):
        if mass[i] > 0 and data.y.slot[i] == last_y and not data.terminal[i]:
            return data.y.times[last_y]
    return np.inf


@kernel
def _until_few_remain(data: Stratum, curves: _Curves, last: float) -> tuple[float, float]:
    """The end of follow-up for all but a few, which is at most `last`; and the level 1 − Ŝ_T there."""
    for k in range(1, curves.censoring.size):
        if curves.censoring[k] < _FEW_FOLLOWED:
            last = min(last, data.y.times[k - 1])
            break
    reach = 0.0
    for k in range(curves.margin.size):
        if data.x.times[k] <= last:
            reach = 1 - curves.margin[k]
    return last, reach


@kernel
def fill_weights(
    data: Stratum, members: Ints, weights: Floats, family: int, fixed: float, weighting: int, out: Weights
) -> Floats:
    """Fill in `out` for the stratum's `members`, for each row of case weights.

    Returns Kendall's tau for each: the mean over the events' windows, or `fixed` unless that is NaN.
    Where it cannot be estimated it is NaN, and so is the weight of each event that follows a death.
    """
    n = members.size
    window_of = data.windows.window
    windows = data.windows.widths.size
    smoothed = data.windows.z.shape[1] > 0
    u = np.empty(n)
    height = np.empty(n)
    mass = np.empty(n)
    kendalls = np.empty(weights.shape[0])
    for b in range(weights.shape[0]):
        drawn = np.zeros(windows)
        events = np.zeros(windows)
        for i in range(n):
            u[i] = weights[b, members[i]]
            drawn[window_of[i]] += u[i]
            events[window_of[i]] += u[i] * data.event[i]

        kendall_total = 0.0
        for window in range(windows):
            if drawn[window] == 0:
                continue
            window_weights(data.windows, window, u, height, mass)
            kendall = _association(data, height, family) if np.isnan(fixed) else fixed
            if np.isnan(kendall):
                kendall = _association(data, u, family)
            if events[window] > 0:
                kendall_total += kendall * events[window]

            a = parameter(family, 0.0 if np.isnan(kendall) else kendall)
            curves = _window_curves(data, mass, family, a)
            last, reach = _until_few_remain(data, curves, _last_follow_up(data, mass, curves))
            event_free = 1 - curves.event_share.sum()
            died_first = 0.0
            for i in range(n):
                died_first += mass[i] * (data.terminal[i] and not data.event[i])
            ended_by_death = smoothed and died_first > mass.sum() * event_free / 2
            for i in range(n):
                if u[i] == 0 or window_of[i] != window:
                    continue
                row = members[i]
                out.last[b, row] = last
                out.ended_by_death[b, row] = ended_by_death
                out.reach[b, row] = reach
                if not data.event[i]:
                    out.heirs[b, row] = u[i] / event_free if event_free > _SAME_CURVE else 0.0
                    continue
                slot = data.x.slot[i]
                follows_a_death = slot > 0 and curves.margin[slot - 1] > curves.joint[slot - 1] + _SAME_CURVE
                inverse = _inverse_chance(curves, slot, data.pairs.y_first[i], family, a, weighting)
                out.inverse[b, row] = np.nan if np.isnan(kendall) and follows_a_death else u[i] * inverse
        kendalls[b] = kendall_total / events.sum()

        if not smoothed:  # the level that the weights reach, which tangents make inexact
            total = 0.0
            for i, row in enumerate(members):
                total += out.inverse[b, row] * (data.x.times[data.x.slot[i]] <= out.last[b, row])
            for row in members:
                out.reach[b, row] = total / drawn[0]
    return kendalls


@kernel
def refit(rows: Rows, y: Floats, taus: Floats, starts: Floats, weights: Floats, inverse: Floats) -> Floats:
    """The root of (4) for each row of case weights and of inverse weights, (resamples, taus, terms)."""
    p = starts.shape[1]
    out = np.full((weights.shape[0], taus.size, p), np.nan)
    total = np.empty(p)
    observed = np.empty(p)
    c = np.empty(p)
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
