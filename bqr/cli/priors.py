"""Priors written as text, such as "normal(0, 1)". The text is parsed, and never evaluated."""

import inspect
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from bqr.cli.options import read_numbers
from frequentist.arguments import term_index
from frequentist.errors import suggest


def _families() -> dict[str, Callable[..., Any]]:
    from scipy import stats

    from bqr.bayes.kendall import kendall_between

    return {
        "normal": lambda mean, sd: stats.norm(mean, sd),
        "student-t": lambda df, location, scale: stats.t(df, location, scale),
        "cauchy": lambda location, scale: stats.cauchy(location, scale),
        "laplace": lambda location, scale: stats.laplace(location, scale),
        "half-normal": lambda sd: stats.halfnorm(0, sd),
        "truncated-normal": lambda mean, sd, low, high: stats.truncnorm(
            (low - mean) / sd, (high - mean) / sd, mean, sd
        ),
        "uniform": lambda low, high: stats.uniform(low, high - low),
        "beta": lambda a, b: stats.beta(a, b),
        "between": lambda low, high, probability=0.9: kendall_between(low, high, probability),
    }


def read_prior(text: str, option: str) -> Any:
    """The frozen SciPy distribution that `text` names."""
    try:
        return _distribution(text)
    except click.BadParameter as error:
        raise click.BadParameter(error.message, param_hint=option) from None


def _distribution(text: str) -> Any:
    match = re.fullmatch(r"\s*([A-Za-z_-]+)\s*\(([^()]*)\)\s*", text)
    if not match:
        raise click.BadParameter(f"{text!r} is not a distribution such as normal(0, 1) or between(0.2, 0.6).")
    families, name = _families(), match[1].lower().replace("_", "-")
    if name not in families:
        raise click.BadParameter(f"There is no distribution {match[1]!r}. {suggest(name, families)}")
    form, values = f"{name}{inspect.signature(families[name])}", read_numbers(match[2])
    try:
        prior = families[name](*values)
    except (TypeError, ZeroDivisionError):
        prior = None
    if prior is None or not math.isfinite(prior.median()):
        raise click.BadParameter(
            f"{text.strip()!r} does not fit {form}. Spreads must be above 0, and low must be below high."
        )
    return prior


def read_term_priors(texts: Sequence[str], terms: Sequence[str]) -> dict[str, Any]:
    """The priors by term, from texts such as "age=normal(0, 1)". A term's own name may hold a "="."""
    priors = {}
    for text in texts:
        match = re.fullmatch(r"(.+)=([^=()]*\([^()]*\))\s*", text)
        if not match:
            raise click.BadParameter(
                f'{text!r} is not of the form "TERM=normal(0, 1)".', param_hint="--prior"
            )
        term = terms[term_index(match[1].strip(), terms)]
        if term in priors:
            raise click.BadParameter(f"{term!r} has two priors.", param_hint="--prior")
        priors[term] = read_prior(match[2], "--prior")
    return priors
