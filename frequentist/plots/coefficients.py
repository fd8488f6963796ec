"""Estimates against tau, with their intervals, for one result or several."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frequentist.arguments import term_index
from frequentist.compiled import Floats
from frequentist.plots.style import GREY, add_legend, panels, series_style, set_title

_MOST_BARS = 6  # taus up to which intervals are bars; beyond, they are bands
_CLOSEST_TICKS = 0.12  # of the axis, for a label at every tau


def extent(tables: Iterable[pd.DataFrame]) -> Floats:
    """Every finite estimate and end of an interval."""
    values = np.concatenate([table[["estimate", "lower", "upper"]].to_numpy().ravel() for table in tables])
    return values[np.isfinite(values)]


def draw_series(axis: Axes, tables: Mapping[str, pd.DataFrame], shown: Floats) -> dict[str, Any]:
    """Draw tables of `tau, estimate, lower, upper` on an axis that spans `shown`; return the handles."""
    taus = np.unique(np.concatenate([table["tau"] for table in tables.values()]))
    bars = len(taus) <= _MOST_BARS
    gap = min(np.diff(taus).min(), 0.2) if len(taus) > 1 else 0.1
    low, high = (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 0.0)
    margin = 0.08 * (high - low or abs(high) or 1.0)
    handles = {}
    for index, (label, table) in enumerate(tables.items()):
        style = series_style(index)
        x = table["tau"] + bars * min(0.1, 0.3 / len(tables)) * gap * (index - (len(tables) - 1) / 2)
        # An infinite end runs off the panel.
        lower, upper = (table[end].clip(low - 2 * margin, high + 2 * margin) for end in ("lower", "upper"))
        if bars:
            axis.vlines(x, lower, upper, color=style["color"], linewidth=1.3, alpha=0.75)
        else:
            axis.fill_between(
                x, lower, upper, color=style["color"], alpha=0.3 / (1 + len(tables)), linewidth=0
            )
        every = max(1, len(taus) // 12)
        handles[label] = axis.plot(
            x, table["estimate"], markersize=4.5, markevery=every, linewidth=1.4, **style
        )[0]
    estimated = pd.concat(tables.values()).dropna(subset="estimate")["tau"]
    if len(missing := np.setdiff1d(taus, estimated)):
        marks = axis.plot(
            missing, np.full(len(missing), 0.03), "x", color=GREY, transform=axis.get_xaxis_transform()
        )
        handles["not identified"] = marks[0]
    if bars and gap > _CLOSEST_TICKS * np.ptp(taus):
        axis.set_xticks(taus, [f"{tau:g}" for tau in taus])
    room = max(0.5 * gap, 0.04 * np.ptp(taus))
    axis.set(
        xlabel="quantile level τ",
        xlim=(taus[0] - room, taus[-1] + room),
        ylim=(low - margin, high + margin),
    )
    return handles


def plot_coefficients(
    tables: Mapping[str, pd.DataFrame], terms: Any, ax: Any, bands: pd.DataFrame | None = None
) -> Figure:
    """One panel for each term, from tidy summaries by label. `bands` adds simultaneous limits."""
    known = list(dict.fromkeys(term for table in tables.values() for term in table["term"]))
    chosen = (
        known if terms is None else [known[term_index(term, known)] for term in np.atleast_1d(terms).tolist()]
    )
    figure, axes = panels(len(chosen), ax)
    handles: dict[str, Any] = {}
    for axis, term in zip(axes, chosen, strict=True):
        series = {label: table[table["term"] == term] for label, table in tables.items()}
        band = [] if bands is None else [bands[bands["term"] == term]]
        shown = extent([*series.values(), *band])
        handles |= draw_series(axis, series, shown if term == "Intercept" else np.append(shown, 0.0))
        for edges in band:
            handles["simultaneous band"] = axis.plot(
                edges["tau"], edges[["lower", "upper"]], "_:", color=series_style(0)["color"]
            )[0]
        axis.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        set_title(axis, term)
        axis.set_ylabel("coefficient")
    add_legend(figure, axes, handles, ax is None)
    return figure
