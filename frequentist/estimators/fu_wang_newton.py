"""One Newton step on the smoothed equations of Fu & Wang (2012), section 3, for a sample or a resample."""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel, lean_kernel
from frequentist.estimators.fu_wang_data import RepeatedData, drawn_subjects, find_runs
from frequentist.estimators.fu_wang_equations import (
    Equations,
    count_signs,
    forget_signs,
    smoothed_slope,
    smoothed_value,
    start_equations,
    update,
)
from frequentist.estimators.fu_wang_signs import read_signs, smooth_signs
from frequentist.linking import inner
from frequentist.solver.linear import accumulate, assign, dot, invert_into
from frequentist.solver.steps import step

MOST_STEPS = 300
CLOSE = 0.1  # standard errors: from here a whole Newton step is safe

# What `follow_signs` finds.
FOLLOWING = 0  # M has been brought up to date
FROZEN = 1  # likewise, but for the last time
SINGULAR = 2  # there is no M

_LAST_SIGN_UPDATE = 30  # the step at which the signs are frozen, if no pattern has returned by then


class Work(NamedTuple):
    """The drawn subjects, and what the steps change in place."""

    data: RepeatedData
    u: Floats  # each row's own weight times its subject's in the resample
    runs: Ints  # from `find_runs`
    equations: Equations
    patterns: Floats  # by step: a number that tells one pattern of signs from another

    residuals: Floats
    below: Floats
    sharpness: Floats  # 1 / σ, which the caller fills in
    signs: Floats  # u S̃
    density: Floats  # u times the diagonal of Ã

    value: Floats  # Ũ
    slope: Floats  # room for D̃
    bread: Floats  # D̃⁻¹
    move: Floats  # the Newton move, D̃⁻¹Ũ
    last_move: Floats


@inner
@kernel
def start_work(whole: RepeatedData, weights: Floats) -> Work:
    data, u = drawn_subjects(whole, weights)
    p, n = data.xt.shape
    return Work(
        data=data,
        u=u,
        runs=find_runs(data.codes, u),
        equations=start_equations(data, u),
        patterns=np.empty(_LAST_SIGN_UPDATE + 1),
        residuals=np.empty(n),
        below=np.empty(n),
        sharpness=np.empty(n),
        signs=np.empty(n),
        density=np.empty(n),
        value=np.empty(p),
        slope=np.empty((p, p)),
        bread=np.empty((p, p)),
        move=np.zeros(p),
        last_move=np.zeros(p),
    )


@inner
@lean_kernel
def follow_signs(work: Work, beta: Floats, on_plane: float, tau: float, method: int, turn: int) -> int:
    """Step 2: δ̂, M and V from the unsmoothed signs at `beta`, where a row with y = x'β is `on_plane` below.

    They are step functions of β, so they are frozen when a pattern of signs returns.
    """
    data, equations, patterns = work.data, work.equations, work.patterns
    read_signs(data.xt, data.y, beta, on_plane, work.residuals, work.below)
    if turn == 0:
        forget_signs(data, tau, equations)
    patterns[turn] = count_signs(data, work.below, equations)
    has_returned = False
    if turn == 0 or patterns[turn] != patterns[turn - 1]:
        if not update(data, tau, method, equations):
            return SINGULAR
        for earlier in range(turn):
            has_returned |= patterns[earlier] == patterns[turn]
    return FROZEN if has_returned or turn == _LAST_SIGN_UPDATE else FOLLOWING


@inner
@lean_kernel
def find_move(work: Work, tau: float, new_slope: bool) -> None:
    """Step 2, continued: the Newton move at the `residuals`. Without a `new_slope`, the last D̃ serves again."""
    assign(work.last_move, work.move)
    smooth_signs(work.residuals, work.sharpness, work.u, tau, work.signs, work.density)
    smoothed_value(work.data, work.runs, work.equations, work.signs, work.value)
    if new_slope:
        smoothed_slope(work.data, work.runs, work.equations, work.density, work.slope)
        invert_into(work.slope, work.bread)
    accumulate(work.bread, work.value, work.move)


@step
def in_standard_errors(a: Floats, precision: Floats, b: Floats) -> float:
    """a'Γ⁻¹b, the inner product in which moves of β are measured."""
    total = 0.0
    for j in range(a.size):
        total += a[j] * dot(precision[j], b)
    return total


@step
def next_damping(damping: float, turned_back: bool) -> float:
    """β moves by less after each time that it turns back."""
    return max(0.7 * damping, 0.1) if turned_back else min(1.2 * damping, 1.0)
