"""Ji, Peng, Li & Lynn (2014), Statistica Sinica 24: quantile regression under dependent censoring.

The event time and the dependent censoring time each follow a quantile regression, and a known copula
joins them. Algorithm A of section 2.3 solves each margin's path given the other's, in turn, from Peng &
Huang's estimate. Algorithm B gives the censoring time constant slopes, and starts from a rank fit.

Departures from the printed text, beside those of `ji_path`:

- By default nothing is truncated, and the other margin's survival is held flat past its last identified
  point, as a Kaplan-Meier curve is. Under (2.10) each margin's range caps the other's, and both can
  shrink to nothing.
- The convergence rule is that of `ji_convergence`.
- On the fine grid without truncation, a resample starts from the sample's path of the event time, not from step 0.
- Step B2(d) is a scalar equation, and the indicator under its integral is taken at α⁽⁰⁾(u).
- If the censoring time's path ends before τ_b, the range [τ_a, τ_b] of step B2(b) shrinks in proportion.
- Steps B2(a) and (b) can give way to the equation of `ji_rank`.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.estimators.ji_aft import average_slopes, trace_residuals
from frequentist.estimators.ji_convergence import (
    MOST_ROUNDS,
    NEVER,
    History,
    judge,
    last_return,
    new_history,
    settle,
)
from frequentist.estimators.ji_grid import Grid, points_up_to
from frequentist.estimators.ji_margin import MarginRows, drawn_rows, last_needed
from frequentist.estimators.ji_path import Path, trace_into
from frequentist.estimators.ji_quantiles import Quantiles, no_quantiles, tabulate
from frequentist.estimators.ji_rank import rank_slopes, seek_slopes
from frequentist.estimators.ji_rank_score import RankEquation
from frequentist.estimators.ji_root import Memo, new_memo
from frequentist.solver.linear import assign
from frequentist.solver.steps import part, step

# How the censoring time's slopes are found.
FREE = 0  # Algorithm A: at each tau
AVERAGED = 1  # Algorithm B as printed
RANKED = 2  # Algorithm B with the rank equation

_MOST_SHARED_CELLS = 2_000_000  # a larger table takes little longer to make than to copy, and much memory


class CensoringModel(NamedTuple):
    """What is assumed of the censoring time. Algorithm A uses `slopes` alone."""

    slopes: int  # FREE, AVERAGED or RANKED
    constant: Floats  # the coefficients that fit 1 in every row
    start: Floats  # the Gehan slopes under AVERAGED; RANKED finds its own from here
    low: float  # τ_a
    high: float  # τ_b


class TwoMargins(NamedTuple):
    event: MarginRows
    censoring: MarginRows
    grid: Grid
    coupled: bool  # False when the margins do not depend on each other
    truncate: bool
    model: CensoringModel
    scale: float  # the standard deviation of y


class Solution(NamedTuple):
    event: Path
    censoring: Path
    rounds: int
    converged: Flags  # (2, taus): for the event time and the censoring time
    from_start: bool  # whether the censoring time's slopes are still Gehan's, as its free path is empty


class _Margin(NamedTuple):
    """What the rounds fill in for one margin."""

    history: History
    held: Floats  # as in the last round's `Path`
    w: Floats  # likewise
    memo: Memo


class _Plan(NamedTuple):
    """What all the resamples of a batch share."""

    start: Floats  # the path of the event time from which to start; an empty one gives step 0
    start_table: Floats  # that path's `Quantiles` for all the rows; it has no rows if they are not shared
    limits: tuple[Floats, Floats]  # by row: the times up to which each margin's quantiles are wanted
    most_free: int  # how many grid points of the censoring time's free path are wanted
    table: Floats  # room for the `Quantiles` of one margin at a time
    exposure: Floats  # zeros, (taus, rows), to fill with A if all rows are drawn; no taus if A is not wanted


@part
def _new_margin(rows: MarginRows, grid: Grid) -> _Margin:
    terms = rows.xt.shape[0]
    return _Margin(
        history=new_history(grid, terms),
        held=np.empty(grid.outputs),
        w=np.empty(rows.events.size),
        memo=new_memo(grid.output.size, terms, rows.events.size),
    )


@step
def _copy_drawn(table: Floats, drawn: Flags, out: Floats) -> None:
    count = 0
    for i in range(drawn.size):
        if drawn[i]:
            assign(out[count], table[i])
            count += 1


@step
def _iterate(
    data: TwoMargins,
    plan: _Plan,
    drawn: Flags,
    u: Floats,
    limits: tuple[Floats, Floats],
    event: _Margin,
    censoring: _Margin,
    slopes: Floats | None,
    order: Ints | None,
    settled_in: Ints,
    converged: Flags,
) -> tuple[int, bool]:
    """Fill in the margins, the exposure, `settled_in` and `converged`.

    Return the last round, and `Solution.from_start`.
    """
    grid = data.grid
    model = data.model
    xt = data.event.xt
    table = plan.table[: u.size]
    no_exposure = plan.exposure[:0]
    from_start = False
    betas = event.history
    alphas = censoring.history
    returned_to = NEVER
    if slopes is not None:
        assign(slopes, model.start)
    if order is not None:
        for i in range(u.size):
            order[i] = i
    for turn in range(MOST_ROUNDS):
        # Step A2 or B2. Given an empty path it is step 0: the censoring time as if it were independent.
        beta = betas.beta[turn - 1][: betas.reached[turn - 1]] if turn > 0 else plan.start
        if turn == 0 and plan.start_table.shape[0] > 0:
            _copy_drawn(plan.start_table, drawn, table)
        else:
            tabulate(beta, xt, grid.points, limits[0], table)
        other = Quantiles(table, beta.shape[0])
        capped = data.truncate and turn > 0
        alpha = alphas.beta[turn]
        out = Path(alpha, alphas.at_taus[turn], censoring.held, censoring.w, no_exposure)
        reached = 0
        if order is not None:
            equation = RankEquation(data.censoring, u, other, grid, capped)
            seek_slopes(equation, slopes, order[: u.size], data.scale)  # type: ignore[arg-type]
        elif model.slopes == FREE or turn > 0 or not data.coupled:
            free = Path(alpha[: plan.most_free], out.at_taus, out.held, out.w, no_exposure)
            reached = trace_into(data.censoring, u, other, grid, capped, censoring.memo, free)
        if slopes is not None:
            from_start = model.slopes == AVERAGED and reached == 0
            if from_start:
                assign(slopes, model.start)
            elif model.slopes == AVERAGED:
                average_slopes(alpha[:reached], grid.points, model.low / model.high, model.constant, slopes)
            reached = trace_residuals(data.censoring, slopes, model.constant, u, other, grid, capped, out)
        alphas.reached[turn] = reached

        # Step 1.
        if data.coupled:
            tabulate(alpha[:reached], xt, grid.points, limits[1], table)
            other = Quantiles(table, reached)
        out = Path(betas.beta[turn], betas.at_taus[turn], event.held, event.w, plan.exposure)
        betas.reached[turn] = trace_into(data.event, u, other, grid, data.truncate, event.memo, out)
        if not data.coupled:
            return turn, from_start
        may_settle = plan.start.shape[0] > 0 and turn > 0
        if may_settle and settle(betas, alphas, turn, plan.start, grid, data.scale, settled_in):
            return turn, from_start
        returned_to = last_return(betas, alphas, turn, plan.start, grid, data.scale)
        if returned_to != NEVER:
            break

    judge(betas, alphas, turn, returned_to, grid, data.scale, converged)
    return turn, from_start


@part
def _solve(
    data: TwoMargins, plan: _Plan, drawn: Flags, weights: Floats, slopes: Floats | None, order: Ints | None
) -> Solution:
    """Algorithm A or B for one set of case weights. `data` holds the `drawn` rows alone."""
    u = _drawn_values(weights, drawn)
    limits = (_drawn_values(plan.limits[0], drawn), _drawn_values(plan.limits[1], drawn))
    event = _new_margin(data.event, data.grid)
    censoring = _new_margin(data.censoring, data.grid)
    converged = np.full((2, data.grid.outputs), True)
    settled_in = np.full(data.grid.outputs, NEVER)
    last, from_start = _iterate(
        data, plan, drawn, u, limits, event, censoring, slopes, order, settled_in, converged
    )
    beta = _path_in(event, last, plan.exposure)
    alpha = _path_in(censoring, last, plan.exposure[:0])
    for t in range(settled_in.size):
        if settled_in[t] != NEVER:
            assign(beta.at_taus[t], event.history.at_taus[settled_in[t], t])
            assign(alpha.at_taus[t], censoring.history.at_taus[settled_in[t], t])
            converged[0, t] = converged[1, t] = True
    return Solution(beta, alpha, last + 1, converged, from_start)


@kernel
def _solve_each(
    whole: TwoMargins,
    plan: _Plan,
    drawn: Flags,
    weights: Floats,
    starts: Floats,
    slopes: Floats | None,
    order: Ints | None,
    out: Floats,
) -> Solution:
    """Fill `out` as `refit` does, and return the last resample's solution.

    Args:
        whole: The sample.
        plan: What the resamples share.
        drawn: By resample, which of its rows to use.
        weights: By resample, the case weights.
        starts: By resample, `CensoringModel.start`.
        slopes: Room for those of Algorithm B. With None, Numba leaves out the code that needs them.
        order: Room for the rank equation to sort the rows; likewise None without it.
        out: (resamples, 2, taus, terms).
    """
    event, censoring, grid, coupled, truncate, model, scale = whole
    for b in range(weights.shape[0]):
        data = TwoMargins(
            event=drawn_rows(event, drawn[b]),
            censoring=drawn_rows(censoring, drawn[b]),
            grid=grid,
            coupled=coupled,
            truncate=truncate,
            model=CensoringModel(model.slopes, model.constant, starts[b], model.low, model.high),
            scale=scale,
        )
        found = _solve(data, plan, drawn[b], weights[b], slopes, order)
        _report(found.event.at_taus, found.converged[0], out[b, 0])
        _report(found.censoring.at_taus, found.converged[1], out[b, 1])
    return found


@part
def _drawn_values(values: Floats, drawn: Flags) -> Floats:
    out = np.empty(values.size)
    count = 0
    for i in range(values.size):
        out[count] = values[i]
        count += drawn[i]
    return out[:count]


@step
def _report(at_taus: Floats, converged: Flags, out: Floats) -> None:
    for t in range(out.shape[0]):
        for k in range(out.shape[1]):
            value = np.inf if np.isnan(at_taus[t, k]) else at_taus[t, k]
            out[t, k] = value if converged[t] else np.nan


@part
def _path_in(margin: _Margin, turn: int, exposure: Floats) -> Path:
    beta, reached, at_taus = margin.history
    return Path(beta[turn][: reached[turn]], at_taus[turn], margin.held, margin.w, exposure)


def _estimate_each(
    data: TwoMargins,
    drawn: Flags,
    weights: Floats,
    starts: Floats,
    *,
    path: Floats | None = None,
    keep_exposure: bool = False,
) -> tuple[Floats, Solution]:
    """`_solve_each`, from these `starts` of Algorithm B's slopes, and from this `path` or else step 0."""
    grid, model = data.grid, data.model
    terms, rows = data.event.xt.shape
    start = np.empty((0, terms)) if path is None else np.array(path, order="C")
    columns = len(grid.points) + 1 if data.coupled else 2
    limit = last_needed(data.event)
    # The rank equation reads the event time's quantiles a little past a row's own time.
    event_limit = np.full(rows, np.inf) if model.slopes == RANKED else limit
    start_table = np.empty((0, columns))
    if path is not None and rows * columns <= _MOST_SHARED_CELLS:
        start_table = np.empty((rows, columns))
        tabulate(start, data.event.xt, grid.points, event_limit, start_table)
    plan = _Plan(
        start=start,
        start_table=start_table,
        limits=(event_limit, limit),
        most_free=max(1, points_up_to(grid, model.high)) if model.slopes == AVERAGED else len(grid.output),
        table=np.empty((drawn.sum(axis=1).max(), columns)),
        exposure=np.zeros((grid.outputs if keep_exposure else 0, rows)),
    )
    out = np.empty((len(weights), 2, grid.outputs, terms))
    last = _solve_each(
        whole=data,
        plan=plan,
        drawn=np.ascontiguousarray(drawn),
        weights=np.array(weights, dtype=float, order="C"),
        starts=starts,
        slopes=None if model.slopes == FREE else np.empty(terms),
        order=np.empty(rows, np.int64) if model.slopes == RANKED else None,
        out=out,
    )
    return out, last


def estimate(data: TwoMargins, u: Floats, keep_exposure: bool) -> Solution:
    """Algorithm A or B with case weights `u`."""
    every_row = np.ones((1, len(u)), bool)
    return _estimate_each(data, every_row, u[None], data.model.start[None], keep_exposure=keep_exposure)[1]


def _own_start(data: TwoMargins, weights: Floats) -> Floats:
    """Step B0 under these weights."""
    drawn = weights > 0
    u = weights[drawn]
    equation = RankEquation(
        drawn_rows(data.censoring, drawn), u, no_quantiles(len(u)), data.grid, capped=False
    )
    return rank_slopes(equation, np.zeros_like(data.model.start), data.scale)


def _can_start_from(data: TwoMargins, sample: Solution) -> bool:
    """The paper's own methods start each resample as they start the sample."""
    as_printed = not data.grid.fine or data.truncate or data.model.slopes == AVERAGED
    has_paths = len(sample.event.beta) > 0 and len(sample.censoring.beta) > 0
    return data.coupled and has_paths and not as_printed


def refit(data: TwoMargins, weights: Floats, sample: Solution | None = None) -> Floats:
    """Both margins' estimates, (resamples, 2, taus, terms); NaN for a resample that does not converge.

    They are infinite at a tau that its path does not reach.

    Args:
        data: The sample.
        weights: By resample, the case weights.
        sample: The sample's own solution. Without it, each resample is solved from step 0, like a new sample.
    """
    model = data.model
    path = None
    starts = np.tile(model.start, (len(weights), 1))
    if sample is not None and _can_start_from(data, sample):
        path = sample.event.beta
        alpha = sample.censoring.beta[0]
        starts[:] = alpha - (alpha @ model.constant) * model.constant
    # On an even grid the resamples share the sample's Gehan slopes, unless those are the answer.
    elif model.slopes == AVERAGED and (sample is None or data.grid.fine or sample.from_start):
        starts = np.array([_own_start(data, each) for each in weights])
    return _estimate_each(data, weights > 0, weights, starts, path=path)[0]
