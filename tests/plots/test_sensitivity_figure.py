"""The figure of effects against Kendall's tau, drawn from its tables."""

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection

from frequentist.plots.sensitivity import plot_sensitivity


def test_an_infinite_end_of_a_sweep_runs_off_the_panel():
    nodes = pd.DataFrame({"kendall": [0.1, 0.5], "estimate": [1.0, 0.6], "term": "arm", "tau": 0.3})
    nodes = nodes.assign(lower=nodes["estimate"] - 0.4, upper=nodes["estimate"] + 0.4)
    sweep = nodes.assign(upper=[np.inf, 1.1])
    figure = plot_sensitivity(np.linspace(0, 0.6, 99), None, nodes, nodes[:1], sweep, ["arm"], "", None)
    axis = figure.axes[1]
    bars = next(each for each in axis.collections if isinstance(each, LineCollection))
    (_, start), (_, end) = bars.get_segments()[0]
    assert start == 0.6
    assert 1.4 < axis.get_ylim()[1] < end < np.inf
