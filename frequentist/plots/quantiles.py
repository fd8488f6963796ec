"""Predicted quantiles: against tau for chosen covariate profiles, and against a covariate over the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from frequentist.display import format_number
from frequentist.errors import listing
from frequentist.plots.coefficients import draw_series, extent
from frequentist.plots.style import GREY, add_legend, panels, plain, series_style, set_title

_MOST_NAMED = 6  # curves in a legend; more are shaded by tau, and only some are named
_MARKS = {
    0: ("observed", "."),
    1: ("censored: true value above", "^"),
    -1: ("censored: true value below", "v"),
}


def plot_profiles(
    predictions: Mapping[str, pd.DataFrame], titles: Sequence[str], response: str, ax: Any
) -> Figure:
    """A panel for each profile, from tables of `row, tau, estimate, lower, upper` by label."""
    figure, axes = panels(len(titles), ax)
    shown = extent(predictions.values())  # one scale, so that the profiles can be compared
    for row, axis in enumerate(axes):
        series = {label: table[table["row"] == row] for label, table in predictions.items()}
        handles = draw_series(axis, series, shown)
        set_title(axis, titles[row])
        axis.set_ylabel(plain(f"quantile of {response}"))
    add_legend(figure, axes, handles, ax is None)
    return figure


def _draw_quantiles(axis: Axes, curves: pd.DataFrame, discrete: bool) -> dict[str, Any]:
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
        line = axis.plot(curve["x"], curve["estimate"], **style)[0]
        if len(known) <= _MOST_NAMED or index in named:
            handles[f"τ = {tau:g}"] = line
    if missing := [f"{tau:g}" for tau in curves["tau"].unique() if tau not in known]:
        handles[f"not identified: τ = {listing(missing, 2)}"] = Line2D([], [], linestyle="none")
    return handles


def _draw_points(axis: Axes, points: pd.DataFrame, discrete: bool) -> dict[str, Any]:
    """Draw the observations, and return the legend's handles."""
    if discrete:
        points = points.assign(x=points["x"] + np.random.default_rng(0).uniform(-0.15, 0.15, len(points)))
    handles = {}
    for side, (label, marker) in _MARKS.items():
        chosen = points[points["side"] == side]
        if len(chosen):
            fill = "none" if side else "full"
            look: dict[str, Any] = {"color": GREY, "markersize": 4, "alpha": 0.6, "fillstyle": fill}
            handles[label] = axis.plot(chosen["x"], chosen["y"], marker, **look)[0]
    return handles


def plot_fit(
    curves: pd.DataFrame,
    points: pd.DataFrame,
    *,
    titles: Sequence[str],
    levels: Sequence[Any] | None,
    names: tuple[str, str],
    logarithmic: bool,
    ax: Any,
) -> Figure:
    """Curves `panel, x, tau, estimate` over points `panel, x, y, side`, with the `names` of x and y.

    If x is discrete, it counts its `levels` from 0.
    """
    figure, axes = panels(len(titles), ax, size=(3.8, 3.4), sharey=True)
    discrete = levels is not None
    handles: dict[str, Any] = {}
    for panel, axis in enumerate(axes):
        if levels is not None:
            ticks = [plain(format_number(each) if isinstance(each, float) else each) for each in levels]
            axis.set_xticks(range(len(levels)), ticks)
        handles |= _draw_points(axis, points[points["panel"] == panel], discrete)
        handles |= _draw_quantiles(axis, curves[curves["panel"] == panel], discrete)
        if logarithmic:
            axis.set_yscale("log")
            axis.yaxis.set_major_formatter("{x:g}")
        set_title(axis, titles[panel])
        axis.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
    add_legend(figure, axes, handles, ax is None)
    return figure
