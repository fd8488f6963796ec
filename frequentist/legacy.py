"""The bridge for pickles that release 0.1.0 wrote. Nothing else in the library knows of them.

Those pickles name classes, and hold their attributes. So `install` does two things:

- Where a name that they use is gone, it puts a stand-in there, which only keeps what the pickle gives it.
- It gives designs, models and results a `__setstate__` that turns the old attributes into version 1 of the
  stored format. Every later release reads that. What the format has and the old pickles lack, such as
  headings and notes, is made from the restored model.

One rule remains for the rest of the code. A pickle calls a NamedTuple with its old fields, so one that is
named in `_NAMES` must be renamed if its fields change.
"""

import importlib.util
import sys
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from frequentist.censoring.association import weight_grid
from frequentist.compiled import Floats
from frequentist.design.design import Design
from frequentist.design.encoder import Encoder
from frequentist.design.links import make_link
from frequentist.findings import Finding
from frequentist.inference.uncertainty import is_found
from frequentist.models import review
from frequentist.models.base import Model
from frequentist.models.fitting import describe
from frequentist.problem import Problem
from frequentist.results.comparison import Comparison, Sweep
from frequentist.results.fit import Fit
from frequentist.results.result import Result
from frequentist.storage.state import Builder

_NAMES = {
    "frequentist.censoring.association": ["Pairs"],
    "frequentist.censoring.kaplan_meier": ["Timeline"],
    "frequentist.censoring.smoothing": ["Windows"],
    "frequentist.comparison": ["Comparison", "Sweep"],
    "frequentist.design.clusters": ["Groups"],
    "frequentist.design.formula": ["Encoder", "Formula"],
    "frequentist.design.links": ["_unpickle", "make_link"],
    "frequentist.estimators.fu_wang": ["Sample"],
    "frequentist.estimators.hsieh": ["Stratum"],
    "frequentist.estimators.ji_path": ["Margin"],
    "frequentist.estimators.powell": ["Sample"],
    "frequentist.estimators.yin_cai": ["Sample"],
    "frequentist.fits": ["Fit"],
    "frequentist.inference.rank_score": ["Inversion", "RankScore"],
    "frequentist.inference.resampling": ["Options"],
    "frequentist.inference.uncertainty": ["Draws", "Normal", "Spread", "Uncertainty"],
    "frequentist.problem": ["Problem"],
    "frequentist.results": ["Result"],
    "frequentist.solver.screening": ["Rows"],
    "bqr.bayes.kendall": ["Belief"],
    "bqr.bayes.posterior": ["Trace"],
    "bqr.bayes.sensitivity": ["Node"],
}
_SUCCESSORS: dict[str, Any] = {
    "Comparison": Comparison,
    "Fit": Fit,
    "Problem": Problem,
    "Result": Result,
    "Sweep": Sweep,
    "make_link": make_link,
    "_unpickle": lambda functions: make_link(cloudpickle.loads(functions)),
}

Old = dict[str, Any]  # an object's attributes, as the pickle holds them


class _Remains:
    """What is left of an object whose class is gone: its attributes or, of a NamedTuple, its items."""

    _items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "_Remains":
        remains = super().__new__(cls)
        remains._items = items
        return remains

    def __getitem__(self, position: int) -> Any:
        return self._items[position]


def _build(kind: str, **state: Any) -> Any:
    return Builder().build({"$": kind, **state})


# Designs and models


def _design(old: Old) -> Any:
    formula, encoder = vars(old["formula"]), vars(old["encoder"])
    if isinstance(encoder["spec"], list):
        new_encoder = _build(
            "encoder", formula=formula["text"], terms=encoder["terms"], columns=encoder["spec"]
        )
    else:
        new_encoder = Encoder.from_spec(formula["text"], encoder["spec"])
    unchanged = ("link", "data", "labels", "derived", "response", "y", "factor")
    return _build(
        "design",
        formula=_build("formula", **formula, computed=formula["_computed"]),
        encoder=new_encoder,
        whitened=old["rows"][0],
        clusters=vars(old["clusters"])["codes"],
        **{name: old[name] for name in unchanged},
    )


def _detection_limit(old: Old) -> tuple[Old, Old]:
    _, clipped, lower, upper = old["_sample"]
    return {"clipped": clipped, "lower": lower, "upper": upper}, {}


def _clustered_survival(old: Old) -> tuple[Old, Old]:
    timeline = old["_sample"][3]
    # The strata were kept, but not the names of their columns.
    return {"censoring_stratum": timeline[3].astype(float)}, {"censoring_strata": []}


class _TabulatedWeight:
    """A `pair_weight` of which only the table of each stratum was kept. New pickles of such models name it."""

    def __init__(self, tables: list[tuple[Floats, Floats, Floats]]) -> None:
        self.tables = tables

    def __call__(self, x: Floats, y: Floats) -> Floats:
        for x_grid, y_grid, table in self.tables:
            if np.array_equal(x[:, 0], x_grid) and np.array_equal(y[0], y_grid):
                return table
        raise ValueError("This pair_weight is known only at the times of its own model.")


def _semi_competing(old: Old) -> tuple[Old, Old]:
    end = np.empty(len(old["design"].y))
    tables = []
    for rows, (x_line, y_line, event, terminal, _, pairs, _) in zip(
        old["_members"], old["_strata"], strict=True
    ):
        time = x_line[0][x_line[2]]
        end[rows] = y_line[0][y_line[2]]
        tables.append((weight_grid(time, event), weight_grid(end[rows], terminal), pairs[4]))
    weighted = any(table.shape != (1, 1) or table[0, 0] != 1 for _, _, table in tables)
    settings = {
        "copula": old["copula"],
        "kendall": old["kendall"],
        "bandwidth": old["_bandwidths"] or None,
        "pair_weight": _TabulatedWeight(tables) if weighted else None,
        "weighting": ("left", "right", "jump")[old["_weighting"]],
    }
    return {"terminal_time": end}, settings


def _dependent_censoring(old: Old) -> tuple[Old, Old]:
    settings = {
        "copula": old["copula"],
        "kendall": old["kendall"],
        "censoring_model": "aft" if old["_aft"] else "quantile",
        "tail": "truncate" if old["_truncate"] else "hold",
        "step": old["step"],
        "aft_range": old["_aft_range"].tolist(),
    }
    return {}, settings


# By class: what gives its derived columns and its settings, and the attributes that these replace.
_MODELS: dict[str, tuple[Callable[[Old], tuple[Old, Old]], str]] = {
    "Longitudinal": (lambda old: ({}, {}), "_sample"),
    "DetectionLimit": (_detection_limit, "_sample"),
    "ClusteredSurvival": (_clustered_survival, "_sample _event"),
    "SemiCompeting": (
        _semi_competing,
        "copula kendall _event _either _weighting _labels _bandwidths _members _strata",
    ),
    "DependentCensoring": (
        _dependent_censoring,
        "copula kendall step _event _either _aft _truncate _aft_range _margins _slopes _why_unidentified",
    ),
}


def _set_model(model: Model, old: Old) -> None:
    """A user's subclass keeps its own attributes. Its new pickles pass through here too, unchanged."""
    ours = [
        each.__name__ for each in type(model).__mro__ if each.__module__.startswith("frequentist.models.")
    ]
    if "_settings" in old or ours[0] not in _MODELS:
        vars(model).update(old)
        return
    convert, replaced = _MODELS[ours[0]]
    derived, settings = convert(old)
    new = _build(ours[0], design=old["design"].with_derived(**derived), settings=settings)
    vars(model).update(
        {name: value for name, value in old.items() if name not in replaced.split()} | vars(new)
    )


# Results


def _findings(old: Old, theta: Floats, diagnostics: Old) -> list[Finding]:
    """The notes that the release printed from its diagnostics."""
    taus, identified = old["_taus"], is_found(theta)
    findings = []
    if not identified.all():
        findings.append(Finding("not identified", review.note_at("Not identified", taus[~identified])))
    findings += review.unconverged(old["model"], taus[identified & ~diagnostics["converged"]])
    if "failed_resamples" in diagnostics:
        total = len(vars(old["_uncertainty"])["values"])
        findings += review.failed_resamples(old["model"], taus, diagnostics["failed_resamples"], total)
    return findings


def _record(old: Old, remarks: list[str], **changes: Any) -> Any:
    state = {
        "description": describe(old["model"]),
        "method": old["method"],
        "level": old["level"],
        "taus": old["_taus"],
        "theta": old["_theta"],
        "diagnostics": old["_diagnostics"],
        "details": {},
        "model": old["model"],
    } | changes
    findings = [Finding("remark", each) for each in remarks] + _findings(
        old, state["theta"], state["diagnostics"]
    )
    return _build("record", findings=tuple(findings), **state)


def _uncertainty(old: Old) -> Any:
    fields = vars(old["_uncertainty"])
    if "values" in fields:
        return _build("draws", values=fields["values"], interval=fields["interval"])
    if "covariance" in fields:
        return _build("normal", covariance=fields["covariance"])
    if "known" not in fields:
        return _build("no uncertainty")
    directions = fields["terms"]
    spreads = np.full((len(old["_taus"]), len(directions), 4), np.nan)
    for t, known in enumerate(fields["known"]):
        if known is not None:
            spreads[t] = np.transpose(list(known))
    covariance = old["model"]._rank_covariance(old["_taus"], old["_theta"], spreads, **_rank_options(old))
    return _build("rank intervals", directions=directions, spreads=spreads, covariance=covariance)


def _rank_options(old: Old) -> Old:
    tests = [vars(each) for each in old["_tests"] if each is not None]
    return {
        "working": "exchangeable" if all(test["dependent"] for test in tests) else "independence",
        "delta": "centred" if all(test.get("centred") for test in tests) else "printed",
    }


def _fit(old: Old) -> Old:
    details: Old = {}
    remarks = []
    uncertainty = _uncertainty(old)
    if "_tests" in old:
        details = _rank_options(old)
        known = [each for each in vars(old["_uncertainty"]).get("known", ()) if each is not None]
        if any(np.isnan(spread[3]).any() for spread in known):
            remarks = [
                "A p-value is NaN where a coefficient of 0 would put the rows that bear on it beyond the limit."
            ]
    elif "_working" in old:
        details = {"working": old["_working"]}
    elif "_censoring" in old:
        details = {"companion": old["_censoring"]}
    elif "_kendall" in old:
        strata = old["model"]._method.labels
        resampling = {
            name: vars(old["_options"])[name] for name in ("n_resamples", "seed", "n_jobs", "progress")
        }
        details = {"kendall": old["_kendall"], "strata": strata, "resampling": resampling}
        if old["model"].kendall is None:
            found = ", ".join(
                f"{value:.2f} ({label})" for value, label in zip(old["_kendall"], strata, strict=True)
            )
            remarks = [f"Estimated Kendall's tau: {found}."]
    return {"record": _record(old, remarks, uncertainty=uncertainty, details=details)}


def _chains(old: Old, trace: Any, raw: bool, remarks: list[str]) -> Old:
    """The state of a posterior with this trace."""
    theta, diverging, diagnostics = trace
    draws = theta.reshape(-1, *theta.shape[2:])
    changes = {"theta": draws.mean(axis=0), "diagnostics": diagnostics}
    if raw:
        caution = (
            "Raw intervals ignore clusters and estimated weights, and do not have their stated coverage."
        )
        remarks = [*remarks, caution]
        changes["caveat"] = "uncalibrated"
        if "uncalibrated" not in old["method"]:
            changes["method"] = old["method"].replace("calibrated", "raw, uncalibrated", 1)
    elif any(each.__name__ == "ClusteredSurvival" for each in type(old["model"]).__mro__):
        changes["details"] = {"spread_of_bootstrap": old["_taus"].tolist()}
    uncertainty = _build("draws", values=draws, interval="posterior")
    return {"record": _record(old, remarks, uncertainty=uncertainty, **changes), "diverging": diverging}


def _posterior(old: Old, raw: bool) -> Any:
    trace = old["_raw" if raw else "_trace"]
    uncalibrated = None if raw else _posterior(old, raw=True)
    if "_belief" not in old:
        return _build("posterior", **_chains(old, trace, raw, []), uncalibrated=uncalibrated)
    prior, updated, values, masses, evidence = old["_belief"]
    after = (
        f"after the data {updated.mean():.2f} (SD {updated.std():.2f})"
        if evidence
        else "which the data cannot update"
    )
    remarks = [f"Kendall's tau: prior mean {prior.mean():.2f} (SD {prior.std():.2f}), {after}."]
    for tau, mass in zip(old["_taus"], trace[2]["mass_identified"], strict=True):
        if 0 < mass < 1:
            remarks.append(f"Identified for only {mass:.0%} of it at tau {tau:g}.")
    nodes = [
        _build("posterior", **_chains(old, node[1 if raw else 0], raw, []), uncalibrated=None)
        for node in old["_nodes"]
    ]
    return _build(
        "sensitivity posterior",
        **_chains(old, trace, raw, remarks),
        uncalibrated=uncalibrated,
        belief=_build(
            "kendall belief", prior=prior, updated=updated, values=values, masses=masses, evidence=evidence
        ),
        nodes=tuple(nodes),
        modes=np.array([node[2] for node in old["_nodes"]]),
        picks=old["_picks"],
    )


def _set_result(result: Result, old: Old) -> None:
    if "record" in old:  # a new pickle of a user's own subclass
        vars(result).update(old)
    elif "_trace" in old:
        vars(result).update(vars(_posterior(old, raw=old["_trace"] is old["_raw"])))
    else:
        vars(result).update(_fit(old))


def _set_design(design: Design, old: Old) -> None:
    vars(design).update(vars(_design(old)))


def install(package: str) -> None:
    """Make the old names of one of our two packages resolve. Its `__init__` calls this last."""
    for home, names in _NAMES.items():
        if home.partition(".")[0] != package:
            continue
        if home not in sys.modules and importlib.util.find_spec(home) is None:
            sys.modules[home] = types.ModuleType(home)
        module = importlib.import_module(home)
        for name in names:
            if not hasattr(module, name):
                setattr(module, name, _SUCCESSORS.get(name, _Remains))
    for owner, hook in ((Design, _set_design), (Model, _set_model), (Result, _set_result)):
        owner.__setstate__ = hook  # type: ignore[union-attr, attr-defined]
