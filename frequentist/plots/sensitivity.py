"""Effects against the assumed Kendall's tau, under its distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from frequentist.compiled import Floats
from frequentist.plots.coefficients import extent
from frequentist.plots.style import GREY, PALETTE, add_legend, panels, plain


def _density(axis: Axes, values: Floats, **look: Any) -> Any:
    """Draw the distribution behind sorted, equally likely values; a point mass is a vertical line."""
    edges = np.unique(np.quantile(values, (1 - np.cos(np.linspace(0, np.pi, 41))) / 2))
    if len(edges) < 3:
        return axis.axvline(values[0], **look)
    share = np.diff(np.interp(edges, values, np.linspace(0, 1, len(values))))
    x, height = (edges[1:] + edges[:-1]) / 2, share / np.diff(edges)
    axis.fill_between(x, height, color=look["color"], alpha=0.15, linewidth=0)
    return axis.plot(x, height, **look)[0]


def _draw_intervals(axis: Axes, fits: pd.DataFrame, shown: Floats, color: str) -> None:
    """On an axis that spans `shown` and zero. An infinite end runs off the panel."""
    low, high = float(shown.min(initial=0)), float(shown.max(initial=0))
    margin = 0.05 * (high - low or 1.0)
    lower, upper = (fits[end].clip(low - 2 * margin, high + 2 * margin) for end in ("lower", "upper"))
    axis.vlines(fits["kendall"], lower, upper, color=color, linewidth=1)
    axis.set_ylim(low - margin, high + margin)


def plot_sensitivity(
    prior: Floats,
    updated: Floats | None,
    nodes: pd.DataFrame,
    pooled: pd.DataFrame,
    sweep: pd.DataFrame | None,
    terms: Sequence[str],
    caveat: str,
    ax: Any,
) -> Figure:
    """A panel for Kendall's tau, then one for each term, from tidy tables at a single tau."""
    figure, axes = panels(1 + len(terms), ax, size=(3.7, 3.3))
    blue, orange, green = PALETTE[:3]
    handles = {"prior": _density(axes[0], prior, color=GREY, linestyle="--")}
    if updated is not None:
        handles["after the data"] = _density(axes[0], updated, color="black")
    axes[0].plot(nodes["kendall"].unique(), 0 * nodes["kendall"].unique(), "|", color=blue, markersize=12)
    axes[0].set(xlabel="Kendall's tau", ylabel="density", ylim=(0, None))
    axes[0].set_title("the dependence", fontsize=10)
    posterior = f"{caveat} posterior".strip()
    for axis, term in zip(axes[1:], terms, strict=True):
        part, whole = nodes[nodes["term"] == term], pooled[pooled["term"] == term].iloc[0]
        axis.fill_between(part["kendall"], part["lower"], part["upper"], color=blue, alpha=0.18, linewidth=0)
        handles[f"{posterior} at each value"] = axis.plot(
            part["kendall"], part["estimate"], ".-", color=blue
        )[0]
        if sweep is None:
            x, estimate = part["kendall"], part["frequentist"]
        else:
            fits = sweep[sweep["term"] == term]
            x, estimate = fits["kendall"], fits["estimate"]
            _draw_intervals(axis, fits, extent([part, fits, pooled[pooled["term"] == term]]), orange)
        handles["frequentist"] = axis.plot(x, estimate, "s", color=orange, fillstyle="none", markersize=5)[0]
        low, high = axis.get_xlim()
        place = high + 0.07 * (high - low)
        axis.axvline(high, color=GREY, linewidth=0.6, linestyle=":")
        axis.vlines(place, whole["lower"], whole["upper"], color=green, linewidth=2.2)
        handles[f"pooled {posterior}"] = axis.plot(place, whole["estimate"], "D", color=green)[0]
        axis.set_xticks([tick for tick in axis.get_xticks() if low <= tick <= high])
        axis.axhline(0, color=GREY, linewidth=0.8, zorder=1)
        axis.set(xlabel="Kendall's tau", ylabel="coefficient", xlim=(low, place + 0.07 * (high - low)))
        axis.set_title(plain(f"{term} at τ = {whole['tau']:g}"), fontsize=10)
    add_legend(figure, axes, handles, ax is None)
    return figure
