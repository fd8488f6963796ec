"""The defaults on studies unlike the papers' own: python validation/field_trial.py [WORD ...]

WORD picks designs by name. docs/field-trial.md says what a design must do to hold.
"""

import argparse
import re
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
import verdicts
from designs import DESIGNS, Design
from verdicts import Figures

import bqr

PAGE = Path(__file__).parents[1] / "docs" / "field-trial.md"
SEED = 1
FULL_RUN = 1000  # sets: with fewer, chance alone puts many terms off the target
_START = "<!-- The script writes from here... -->"
_END = "<!-- ...to here. -->"


def fit_and_check(design: Design, data: pd.DataFrame, seed: int) -> pd.DataFrame:
    """The summary of the default fit, and a row for each check whose `estimate` is 1 if it failed."""
    fit = design.source.model(data).fit(
        design.tau, n_resamples=design.resamples, seed=seed, n_jobs=1, progress=False
    )
    summary = (getattr(fit, design.part) if design.part else fit).summary()
    with warnings.catch_warnings(action="ignore"):  # only what the fit itself says counts as a warning
        checks = fit.assumptions()
    failed = checks["holds"].eq(False).groupby(checks["check"]).any()
    alarms = {"tau": design.tau, "term": verdicts.CHECK + failed.index, "estimate": failed.to_numpy(float)}
    return pd.concat([summary, pd.DataFrame(alarms)])


def run(design: Design, sets: int | None = None, jobs: int = 1, checkpoints: Path | None = None) -> Figures:
    with warnings.catch_warnings(
        action="ignore", category=bqr.ConvergenceWarning
    ):  # failures are counted below
        study = bqr.study(
            {design.name: design.source},
            {"default": partial(fit_and_check, design)},
            reps=sets or design.sets,
            seed=SEED,
            n_jobs=jobs,
            checkpoint=checkpoints and checkpoints / re.sub(r"\W+", "-", design.name),
        )
    return verdicts.measure(design, study.rows)


def cells(figures: Figures) -> dict[str, str]:
    """A design's line of the table."""

    def number(value: float, digits: int = 2) -> str:
        return "" if pd.isna(value) else f"{value:.{digits}f}"

    coverage = figures.coverage
    return {
        "design": figures.design.name,
        "kind": figures.design.kind,
        "tau": f"{figures.design.tau:g}",
        "sets": f"{figures.sets:,}",
        "coverage": f"{coverage.min():.3f} to {coverage.max():.3f}" if figures.answers else "",
        "bias": number(figures.bias),
        "width": number(figures.width, 1),
        "answered": number(figures.answers / figures.sets),
        "warned": number(figures.warned),
        "silent": number(figures.silent),
        "holds": f"**no**: {', '.join(figures.faults)}" if figures.faults else "yes",
    }


def markdown(lines: Iterable[dict[str, str]]) -> str:
    rows = list(lines)
    body = [list(rows[0]), *(row.values() for row in rows)]
    text = [f"| {' | '.join(row)} |" for row in body]
    return "\n".join([text[0], "|" + "---|" * len(rows[0]), *text[1:]])


def report(trial: Sequence[Figures]) -> str:
    """The totals and the tables, in Markdown."""
    plain = [figures for figures in trial if figures.design.kind == "plain" and figures.answers]
    totals = [f"- {sum(not figures.faults for figures in trial)} of {len(trial)} designs hold."]
    for is_full, words in ((True, f"{FULL_RUN:,} sets"), (False, "fewer sets")):
        terms = [hit for each in plain if (each.sets >= FULL_RUN) == is_full for hit in each.on_target]
        if terms:
            totals.append(
                f"- In the plain designs with {words}, {sum(terms)} of {len(terms)} terms "
                f"({sum(terms) / len(terms):.0%}) cover {verdicts.LEAST_COVERAGE} to {verdicts.MOST_COVERAGE}."
            )
    parts = ["\n".join(totals), markdown(map(cells, trial))]
    if plain:
        parts += [
            "### False alarms",
            "The share of the plain designs' fits in which a check fails.",
            _alarms(plain),
        ]
    return "\n\n".join(parts)


def _alarms(plain: Sequence[Figures]) -> str:
    by_design = {
        each.design.name: each.alarms.assign(**{"**any**": each.alarms.any(axis=1)}) for each in plain
    }
    alarms = pd.concat(by_design, names=["design"]).astype(float)
    rates = alarms.groupby("design", sort=False).mean()
    lines = []
    for check in sorted(alarms, key=lambda name: name == "**any**"):
        worst = rates[check].idxmax()
        lines.append({
            "check": check,
            "fits": f"{alarms[check].count():,}",
            "fails in": f"{alarms[check].mean():.1%}",
            "most, in one design": f"{rates[check][worst]:.1%} ({worst})" if rates[check][worst] else "",
        })  # fmt: skip
    return markdown(lines)


def write_page(text: str, page: Path = PAGE) -> None:
    before, rest = page.read_text(encoding="utf-8").split(_START)
    page.write_text(f"{before}{_START}\n\n{text}\n\n{_END}{rest.split(_END)[1]}", encoding="utf-8")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD")
    parser.add_argument("--sets", type=int, help="in place of each design's own number")
    parser.add_argument("--jobs", type=int, default=1, help="processes; the figures do not depend on it")
    parser.add_argument(
        "--checkpoint", type=Path, help="a folder to resume from; empty it after a change to bqr"
    )
    parser.add_argument("--write", action="store_true", help="put the figures in docs/field-trial.md")
    options = parser.parse_args(arguments)
    if options.write and (options.words or options.sets):
        parser.error("--write is for the whole trial: leave out WORD and --sets")
    chosen = [
        each for each in DESIGNS if not options.words or any(word in each.name for word in options.words)
    ]
    if not chosen:
        parser.error(f"no design has such a name. They are: {'; '.join(each.name for each in DESIGNS)}")

    trial = []
    for design in chosen:
        trial.append(run(design, options.sets, options.jobs, options.checkpoint))
        print(
            *(f"{name} {value};" for name, value in cells(trial[-1]).items()), *trial[-1].crashes, flush=True
        )
    print("", report(trial), sep="\n")
    if options.write:
        write_page(report(trial))
    return int(any(figures.faults for figures in trial))


if __name__ == "__main__":
    raise SystemExit(main())
