"""Repeated measurements as the equations of Fu & Wang (2012) take them: split within and between subjects.

A row's covariates are x = L w + x̄, where x̄ is its subject's mean. The columns of L are the directions in which x
varies within some subject, and w is the row's deviation along them. Covariates such as sex and treatment have none,
so w is often much shorter than x.
"""

from typing import NamedTuple

import numpy as np

from frequentist.compiled import Floats, Ints, kernel
from frequentist.linking import inner
from frequentist.solver.steps import part, step

_LANES = 16  # vector loops are fastest over a multiple of this


class RepeatedData(NamedTuple):
    xt: Floats  # (terms, rows)
    y: Floats
    codes: Ints  # each row's subject
    sizes: Floats  # n_i
    means: Floats  # x̄, (terms, subjects)
    within: Floats  # w, (directions, rows)
    to_terms: Floats  # K = (L, I), which turns (w, x̄) into x
    least_correlation: float
    weights: Floats  # the sampling weights, with mean 1
    by_visit: Ints  # the rows: all first visits, then all second ones, and so on; each time the larger subjects first


@inner
@kernel
def _take(values: Floats, chosen: Ints) -> Floats:
    out = np.empty((values.shape[0], chosen.size))
    for k in range(values.shape[0]):
        for s in range(chosen.size):
            out[k, s] = values[k, np.uint64(chosen[s])]
    return out


@part
def _take_values(values: Floats, chosen: Ints) -> Floats:
    out = np.empty(chosen.size)
    for s in range(chosen.size):
        out[s] = values[np.uint64(chosen[s])]
    return out


@part
def _fill_up(chosen: Ints, count: int, least: int) -> Ints:
    """The first `count` entries, and copies of the first up to a multiple of `_LANES` that is at `least` so long."""
    size = (least + _LANES - 1) // _LANES * _LANES
    for s in range(count, size):
        chosen[s] = chosen[0]
    return chosen[:size]


@part
def drawn_subjects(data: RepeatedData, u: Floats) -> tuple[RepeatedData, Floats]:
    """The data and the weights `by_visit`, without the subjects of weight 0, a third of a bootstrap sample.

    Both rows and subjects are filled up to a multiple of `_LANES` with copies that have weight 0. The new `by_visit`
    holds each row's place in the whole sample.
    """
    rows = np.empty(u.size + _LANES, np.int64)
    row_count = 0
    for i in data.by_visit:
        rows[row_count] = i  # kept only if drawn: a branch would be mispredicted
        row_count += u[i] > 0

    codes = np.empty(rows.size, np.int64)
    subjects = np.empty(data.sizes.size + _LANES + 1, np.int64)
    place = np.zeros(data.sizes.size, np.int64)  # 1 more than the subject's new code
    subject_count = 0
    for i in range(row_count):
        subject = data.codes[rows[i]]
        if place[subject] == 0:
            subjects[subject_count] = subject
            subject_count += 1
            place[subject] = subject_count
        codes[i] = place[subject] - 1

    rows = _fill_up(rows, row_count, row_count)
    subjects = _fill_up(subjects, subject_count, subject_count + 1)
    drawn_u = _take_values(u, rows)
    for i in range(row_count, rows.size):
        codes[i] = subject_count
        drawn_u[i] = 0.0
    drawn = RepeatedData(
        xt=_take(data.xt, rows),
        y=_take_values(data.y, rows),
        codes=codes[: rows.size],
        sizes=_take_values(data.sizes, subjects),
        means=_take(data.means, subjects),
        within=_take(data.within, rows),
        to_terms=data.to_terms,
        least_correlation=data.least_correlation,
        weights=_take_values(data.weights, rows),
        by_visit=rows,
    )
    return drawn, drawn_u


@part
def find_runs(codes: Ints, u: Floats) -> Ints:
    """Where each run of rows of consecutive subjects starts, and where the last ends. `by_visit`, a visit is a run."""
    starts = np.empty(codes.size + 1, np.int64)
    count = 0
    end = codes.size
    while end > 0 and u[end - 1] == 0:
        end -= 1
    for i in range(end):
        if i == 0 or codes[i] != codes[i - 1] + 1:
            starts[count] = i
            count += 1
    starts[count] = end
    return starts[: count + 1]


@step
def sum_by_subject(codes: Ints, runs: Ints, values: Floats, out: Floats) -> None:
    """Adding a run of rows at a time vectorises, which adding up one subject at a time does not."""
    for s in range(out.size):
        out[s] = 0.0
    for run in range(runs.size - 1):
        row = np.uint64(runs[run])  # unsigned indices cannot wrap around
        subject = np.uint64(codes[row])
        for i in range(np.uint64(runs[run + 1] - runs[run])):
            out[subject + i] += values[row + i]


@step
def sum_deviations(data: RepeatedData, runs: Ints, density: Floats, out: Floats) -> None:
    """As `sum_by_subject`, for each row of density · w."""
    for k in range(out.shape[0]):
        for s in range(out.shape[1]):
            out[k, s] = 0.0
        for run in range(runs.size - 1):
            row = np.uint64(runs[run])
            subject = np.uint64(data.codes[row])
            for i in range(np.uint64(runs[run + 1] - runs[run])):
                out[k, subject + i] += density[row + i] * data.within[k, row + i]
