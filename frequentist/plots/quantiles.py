"""Predicted quantiles: against tau for chosen covariate profiles, and against a covariate over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from frequentist.design.table import Table
from frequentist.display import format_number
from frequentist.errors import DataError, listing, suggest
from frequentist.plots.coefficients import draw_series, extent
from frequentist.plots.style import GREY, add_legend, panels, plain, series_style, set_title
from frequentist.results import Result

_MOST_PANELS = 16
_MOST_NAMED = 6  # curves in a legend; more are shaded by tau, and only some are named
_MARKS = {
    0: ("observed", "."),
    1: ("censored: true value above", "^"),
    -1: ("censored: true value below", "v"),
}


def _check_panels(count: int, source: str) -> None:
    if count > _MOST_PANELS:
        raise DataError(
            f"{source} would need {count} panels, and at most {_MOST_PANELS} are drawn. Choose fewer."
        )


def _setting(name: str, value: Any) -> str:
    return f"{name}={format_number(value) if isinstance(value, float) else value}"


def plot_profiles(results: Mapping[str, Result], newdata: Any, ax: Any) -> Figure:
    table, formula = Table(newdata), next(iter(results.values())).model.design.formula
    _check_panels(len(table.labels), "newdata")
    predictions = {label: result.predict(newdata) for label, result in results.items()}
    figure, axes = panels(len(table.labels), ax)
    shown = extent(predictions.values())  # one scale, so that the profiles can be compared
    for row, axis in enumerate(axes):
        handles = draw_series(
            axis, {label: each[each["row"] == row] for label, each in predictions.items()}, shown
        )
        settings = [_setting(name, table.raw(name, "in the formula")[row]) for name in formula.covariates]
        set_title(axis, ", ".join(settings))
        axis.set_ylabel(plain(f"quantile of {formula.response}"))
    add_legend(figure, axes, handles, ax is None)
    return figure


def _draw_quantiles(axis: Axes, places: Any, curves: pd.DataFrame, discrete: bool) -> dict[str, Any]:
    """Draw a curve for each identified tau, and return the legend's handles."""
    known = dict(iter(curves.dropna(subset="estimate").groupby("tau")))
    named = np.linspace(0, len(known) - 1, _MOST_NAMED - 1).round()
    handles = {}
    for index, (tau, curve) in enumerate(known.items()):
        style: dict[str, Any] = series_style(index) | {"linewidth": 1.8}
        if len(known) > _MOST_NAMED:
            style = {
                "color": colormaps["viridis"](0.9 * index / (len(known) - 1)),
                "marker": "o",
                "linewidth": 1.2,
            }
        if not discrete:
            style["marker"] = None
        line = axis.plot(places, curve["estimate"], **style)[0]
        if len(known) <= _MOST_NAMED or index in named:
            handles[f"τ = {tau:g}"] = line
    if missing := [f"{tau:g}" for tau in curves["tau"].unique() if tau not in known]:
        handles[f"not identified: τ = {listing(missing, 2)}"] = Line2D([], [], linestyle="none")
    return handles


def plot_fit(result: Result, x: str, by: str | None, ax: Any) -> Figure:
    model = result.model
    data, formula = model.design.data, model.design.formula
    for name in (x,) if by is None else (x, by):
        if name not in formula.covariates:
            raise DataError(f"{name!r} is not a covariate of the model. {suggest(name, formula.covariates)}")
    groups = {None: data} if by is None else dict(iter(data.groupby(by, observed=True)))
    _check_panels(len(groups), f"by={by!r}")
    discrete = formula.is_factor(x, data) or data[x].nunique() == 2
    levels = data[x].drop_duplicates().sort_values().tolist()
    typical = {
        name: data[name].mode()[0]
        if formula.is_factor(name, data)
        else data[name].quantile(interpolation="lower")
        for name in formula.covariates
    }
    figure, axes = panels(len(groups), ax, size=(3.8, 3.4), sharey=True)
    handles: dict[str, Any] = {}
    for axis, (level, rows) in zip(axes, groups.items(), strict=True):
        grid = levels if discrete else np.linspace(rows[x].min(), rows[x].max(), 100)
        places, position = np.asarray(grid), rows[x].to_numpy()
        if discrete:
            jitter = np.random.default_rng(0).uniform(-0.15, 0.15, len(rows))
            places, position = np.arange(len(levels)), pd.Index(levels).get_indexer(position) + jitter
            axis.set_xticks(
                places, [plain(format_number(each) if isinstance(each, float) else each) for each in levels]
            )
        y, side = model._recorded()[rows.index], model._censored()[rows.index]
        for code, (label, marker) in _MARKS.items():
            if np.any(kind := side == code):
                look: dict[str, Any] = {
                    "color": GREY,
                    "markersize": 4,
                    "alpha": 0.6,
                    "fillstyle": "none" if code else "full",
                }
                handles[label] = axis.plot(position[kind], y[kind], marker, **look)[0]
        curves = result.predict(pd.DataFrame(typical | ({} if by is None else {by: level}) | {x: grid}))
        handles |= _draw_quantiles(axis, places, curves, discrete)
        if model.design.link.name == "log":
            axis.set_yscale("log")
            axis.yaxis.set_major_formatter("{x:g}")
        held = [_setting(name, value) for name, value in typical.items() if name not in (x, by)]
        set_title(axis, ", ".join(([] if by is None else [_setting(by, level)]) + held))
        axis.set(xlabel=plain(x), ylabel=plain(formula.response))
    add_legend(figure, axes, handles, ax is None)
    return figure
