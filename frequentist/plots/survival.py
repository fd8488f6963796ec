"""Kaplan-Meier and copula-graphic curves."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from frequentist.plots.style import add_legend, panels, plain, series_style


def plot_curves(curves: pd.DataFrame, time: str, ax: Any) -> Figure:
    """Colour marks the group and dashes the kind of curve; where only one varies, it gets both."""
    figure, (axis,) = panels(1, ax)
    groups, kinds = list(curves["group"].unique()), list(curves["curve"].unique())
    handles = {}
    for (group, kind), curve in curves.groupby(["group", "curve"], sort=False):
        g, k = groups.index(group), kinds.index(kind)
        colour = series_style(g if len(groups) > 1 else k)["color"]
        dashes = series_style(k if len(kinds) > 1 else g)["linestyle"]
        label = kind if len(groups) == 1 else group if len(kinds) == 1 else f"{group}, {kind}"
        x, y = [min(0, curve["time"].min()), *curve["time"]], [1, *curve["survival"]]
        handles[label] = axis.step(x, y, where="post", color=colour, linestyle=dashes, linewidth=1.5)[0]
        if k == 0:
            censored = curve[curve["censored"]]
            axis.plot(censored["time"], censored["survival"], "|", color=colour, markersize=5, alpha=0.6)
    axis.set(xlabel=plain(time), ylabel="share free of the event", ylim=(-0.02, 1.02))
    add_legend(figure, [axis], handles, ax is None)
    return figure
