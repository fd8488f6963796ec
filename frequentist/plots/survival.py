"""Kaplan-Meier and copula-graphic curves."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from frequentist.plots.style import GREY, add_legend, panels, plain, series_style


def plot_curves(curves: pd.DataFrame, time: str, ax: Any) -> Figure:
    """Colour marks the group and dashes the kind of curve; where only one varies, it gets both."""
    figure, (axis,) = panels(1, ax)
    groups, kinds = list(curves["group"].unique()), list(curves["curve"].unique())
    handles = {}
    for (group, kind), curve in curves.groupby(["group", "curve"], sort=False):
        g, k = groups.index(group), kinds.index(kind)
        colour = series_style(g if len(groups) > 1 else k)["color"]
        dashes = series_style(k if len(kinds) > 1 else g)["linestyle"]
        x, y = [min(0, curve["time"].min()), *curve["time"]], [1, *curve["survival"]]
        line = axis.step(x, y, where="post", color=colour, linestyle=dashes, linewidth=1.5)[0]
        if len(groups) == 1 or k == 0:
            handles[kind if len(groups) == 1 else group] = line
        if k == 0:
            censored = curve[curve["censored"]]
            axis.plot(censored["time"], censored["survival"], "|", color=colour, markersize=5, alpha=0.6)
    if len(groups) > 1 and len(kinds) > 1:
        for k, kind in enumerate(kinds):
            handles[kind] = Line2D([], [], color=GREY, linestyle=series_style(k)["linestyle"])
    axis.set(xlabel=plain(time), ylabel="share free of the event", ylim=(-0.02, 1.02))
    add_legend(figure, [axis], handles, ax is None)
    return figure
