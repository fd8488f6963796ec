"""What the grid and the choice of algorithm do to the bias: python validation/dependent_censoring.py [SETS]"""

import sys

import numpy as np
from designs.design import Design
from designs.dropout import DESIGNS

SETTINGS = {
    "even grid, A": {"step": 0.01, "censoring_model": "quantile"},
    "even grid, B as printed": {"step": 0.01, "censoring_model": "aft"},
    "default grid, A": {"censoring_model": "quantile"},
    "default": {},
}


def largest_bias(errors: np.ndarray) -> str:
    """The bias of the term for which it is the most standard deviations, and that number of them."""
    bias, sd = np.nanmean(errors, axis=0), np.nanstd(errors, axis=0)
    worst = np.argmax(np.abs(bias) / sd)
    return f"{bias[worst]:.2f} ({abs(bias[worst]) / sd[worst]:.1f})"


def line(design: Design, sets: int) -> list[str]:
    rng = np.random.default_rng(1)
    tables = [design.source(rng) for _ in range(sets)]
    truth = list(design.source.truth(design.tau).values())
    cells = [design.name.removeprefix("dropout: ")]
    for options in SETTINGS.values():
        models = [design.source.model(data, **options) for data in tables]
        cells.append(largest_bias(np.array([model.problem(design.tau).solve() for model in models]) - truth))
    return [*cells, f"{np.mean([model.censoring_model == 'aft' for model in models]):.2f}"]


if __name__ == "__main__":
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("| design |", " | ".join(SETTINGS), "| chose B |")
    for design in DESIGNS:
        if design.part is None:
            print("|", " | ".join(line(design, sets)), "|", flush=True)
