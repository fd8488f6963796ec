"""Who is at risk at a grid point of Ji et al.'s (2.11), and the exposure that they gain in a step.

A row's exposure is A of `ji_path`: the cumulative hazard that it has run while at risk. The path needs only two sums at
each stop, Σ x times the exposure in the step behind and in the step ahead, over the rows at risk under the last grid
point's fit. Those rows are kept at the front of a copy of the data, so that the rest cost next to nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from frequentist.compiled import Floats
from frequentist.estimators.ji_margin import MarginRows, rounding_of
from frequentist.estimators.ji_quantiles import Quantiles
from frequentist.estimators.ji_search import ROWS_AHEAD, announce, quantiles_below
from frequentist.solver.linear import assign, multiply
from frequentist.solver.screening import tie_tolerance
from frequentist.solver.steps import part, step

_BLOCK = 512  # rows whose exposures stay in the first-level cache while every column passes over them
_LANES = 32  # vector loops are fastest over a multiple of this
_CROWDED = 0.95  # the share of the front rows that are at risk, under which the others are moved back
_ONE = np.uint64(1)  # unsigned indices cannot wrap around, which lets loops vectorise


class RiskSet(NamedTuple):
    """The rows under one fit, in an order of their own. It is changed in place along a path."""

    row: Any  # each one's place in the margin, and in the other margin's table
    passed: Any  # how many of its quantiles of the other margin are below x'β, which gives v
    numbers: Floats  # holds the next eight, so that a row is moved in one go
    xt: Floats
    y: Floats
    u: Floats
    on_plane: Floats  # as in `MarginRows`
    offset: Floats  # likewise
    cap: Floats  # its last quantile of the other margin, less the offset
    fitted: Floats  # x'β
    weight: Floats  # u I(y ≥ x'β)
    exposure: Floats  # A at the last grid point, if it was asked for
    behind: Floats  # the exposure in the step just taken, had this been the state all through it
    ahead: Floats  # and that on the way to the next stop


@part
def everyone_at_risk(margin: MarginRows, u: Floats, other: Quantiles) -> RiskSet:
    """The state at tau 0."""
    p = margin.xt.shape[0]
    n = (u.size + _LANES - 1) // _LANES * _LANES  # the rows that fill it up have weight 0
    numbers = np.zeros((p + 8, n))
    risk = RiskSet(
        row=np.empty(n, np.uint32),
        passed=np.zeros(n, np.uint16),
        numbers=numbers,
        xt=numbers[:p],
        y=numbers[p],
        u=numbers[p + 1],
        on_plane=numbers[p + 2],
        offset=numbers[p + 3],
        cap=numbers[p + 4],
        fitted=numbers[p + 5],
        weight=numbers[p + 6],
        exposure=numbers[p + 7],
        behind=np.empty(n),
        ahead=np.empty(n),
    )
    _copy_rows(margin, u, other, risk)
    return risk


@step
def _copy_rows(margin: MarginRows, u: Floats, other: Quantiles, risk: RiskSet) -> None:
    n = u.size
    for k in range(margin.xt.shape[0]):
        assign(risk.xt[k, :n], margin.xt[k])
    assign(risk.y[:n], margin.y)
    assign(risk.u[:n], u)
    assign(risk.on_plane[:n], margin.on_plane)
    assign(risk.offset[:n], margin.offset)
    assign(risk.weight[:n], u)
    for i in range(u.size):
        risk.row[i] = i
        risk.cap[i] = other.table[i, other.reached] - margin.offset[i]


@step
def tolerance_at(margin: MarginRows, beta: Floats) -> float:
    """How near a time must be to a fitted quantile to count as equal to it."""
    return tie_tolerance(beta) + rounding_of(margin)


@step
def weight_at_risk(y: float, fitted: float, tolerance: float, u: float, on_plane: float) -> float:
    return u * (1.0 if y > fitted + tolerance else on_plane) * (y >= fitted - tolerance)


@step
def _bring_forward(risk: RiskSet, at_risk: int, front: int) -> None:
    """Make the rows at risk, which are all among the `front` ones, the first."""
    row, passed, numbers = risk.row, risk.passed, risk.numbers
    back = np.uint64(front)
    for i in range(np.uint64(at_risk)):
        if risk.weight[i] > 0:
            continue
        back -= _ONE
        while not risk.weight[back] > 0:
            back -= _ONE
        row[i], row[back] = row[back], row[i]
        passed[i], passed[back] = passed[back], passed[i]
        for k in range(numbers.shape[0]):
            numbers[k, i], numbers[k, back] = numbers[k, back], numbers[k, i]


@step
def find_risk_set(margin: MarginRows, other: Quantiles, capped: bool, beta: Floats, risk: RiskSet) -> int:
    """Find who is at risk under a fit, and at what v of (2.6). Return how many rows at the front hold them all."""
    fitted, weight, passed = risk.fitted, risk.weight, risk.passed
    tolerance = tolerance_at(margin, beta)
    multiply(risk.xt, beta, fitted)
    for i in range(weight.size):
        weight[i] = weight_at_risk(risk.y[i], fitted[i], tolerance, risk.u[i], risk.on_plane[i])
    if capped:
        for i in range(weight.size):
            weight[i] *= fitted[i] <= risk.cap[i] + tolerance
    at_risk = 0
    front = 0
    for i in range(weight.size):
        at_risk += weight[i] > 0
        front = max(front, i + 1 if weight[i] > 0 else 0)
    if at_risk < _CROWDED * front:
        _bring_forward(risk, at_risk, front)
        front = at_risk
    if other.reached > 0:
        nudge = -tolerance if margin.first else tolerance  # it breaks ties between the margins
        end = np.uint64(front)
        for i in range(end):
            soon = min(i + ROWS_AHEAD, end - _ONE)
            announce(other.table, risk.row[soon], passed[soon])
            time = fitted[i] + risk.offset[i] + nudge
            passed[i] = quantiles_below(other.table, risk.row[i], time, passed[i])
    return front


@step
def expose(risk: RiskSet, front: int, hazard_behind: Floats, hazard_ahead: Floats, sums: Floats) -> None:
    """Fill in the `front` rows' exposures, and `sums` with Σ behind · x and Σ ahead · x."""
    xt, weight, passed, behind, ahead = risk.xt, risk.weight, risk.passed, risk.behind, risk.ahead
    for k in range(xt.shape[0]):
        sums[0, k] = 0.0
        sums[1, k] = 0.0
    for start in range(0, front, _BLOCK):
        first = np.uint64(start)
        last = np.uint64(min(start + _BLOCK, front))
        if hazard_ahead.size == 1:  # there is no other margin, so v is 1 in every row
            for i in range(first, last):
                behind[i] = weight[i] * hazard_behind[0]
                ahead[i] = weight[i] * hazard_ahead[0]
        else:
            for i in range(first, last):
                at_risk = weight[i]
                cell = passed[i]
                behind[i] = at_risk * hazard_behind[cell]
                ahead[i] = at_risk * hazard_ahead[cell]
        for k in range(xt.shape[0]):
            total_behind = 0.0
            total_ahead = 0.0
            for i in range(first, last):
                total_behind += xt[k, i] * behind[i]
                total_ahead += xt[k, i] * ahead[i]
            sums[0, k] += total_behind
            sums[1, k] += total_ahead


@step
def exposure_ahead(risk: RiskSet, front: int, out: Floats) -> None:
    """Fill `out` with A at the next stop, in the margin's order of the rows."""
    for i in range(out.size):
        out[risk.row[i]] = risk.exposure[i] + (risk.ahead[i] if i < front else 0.0)


@step
def share_held(margin: MarginRows, beta: Floats, risk: RiskSet) -> float:
    """The share of the rows at risk whose fitted quantile is past the other margin's last."""
    tolerance = tolerance_at(margin, beta)
    fitted = risk.fitted
    multiply(risk.xt, beta, fitted)
    at_risk = 0.0
    beyond = 0.0
    for i in range(fitted.size):
        weight = risk.u[i] * (risk.y[i] >= fitted[i] - tolerance)
        at_risk += weight
        beyond += weight * (fitted[i] > risk.cap[i] + tolerance)
    return beyond / at_risk
