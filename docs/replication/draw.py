"""Draw power.png from wang-fygenson.csv."""

from pathlib import Path

import pandas as pd

from frequentist.plots.style import GREY, add_legend, panels, series_style

HERE = Path(__file__).parent


def draw_curve(axis, x, cells, index):
    return axis.errorbar(
        x, cells["ours"], 2 * cells["mc_error"], markersize=4, linewidth=1.2, **series_style(index)
    )


def main():
    cells = pd.read_csv(HERE / "wang-fygenson.csv", dtype={"table": str})
    for name in ("case", "n", "beta"):
        cells[name] = cells["design"].str.extract(rf"\b{name}=([\d.]+)")[0].astype(float)
    figure, axes = panels(5, sharey=True)
    handles = {}
    for axis, (case, panel) in zip(axes[:4], cells.query("table == 'power'").groupby("case"), strict=True):
        for index, (name, curve) in enumerate(panel.groupby("estimator", sort=False)):
            handles[name] = draw_curve(axis, curve["beta"] + 0.012 * (index - 1.5), curve, index)
        axis.set(title=f"Case {case:g}, τ = 0.75", xlabel="β")
    local = axes[4]
    for index, (case, curve) in enumerate(cells.query("table == 'local-power'").groupby("case")):
        draw_curve(local, 10 * curve["n"] * 1.05 ** (index - 1.5), curve, 4 + index).set_label(
            f"case {case:g}"
        )
    local.set(title="rank, β = β₀/√n, τ = 0.5", xlabel="measurements n", xscale="log")
    local.legend(frameon=False, fontsize=8, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 0.08))
    local.set_xticks([200, 500, 1000, 2000, 5000], ["200", "500", "1,000", "2,000", "5,000"])
    local.minorticks_off()
    for axis in axes:
        handles["nominal 0.05"] = axis.axhline(0.05, color=GREY, linewidth=0.8)
    for axis in axes[::3]:
        axis.set_ylabel("rejection rate")
    add_legend(figure, axes, handles, True)
    figure.savefig(HERE / "power.png", dpi=110)


if __name__ == "__main__":
    main()
