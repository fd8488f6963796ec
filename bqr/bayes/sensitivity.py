"""The posterior averaged over Kendall's tau.

Each node has its own weights and its own calibrated posterior, and the nodes are pooled by their masses.
The working likelihood never reweighs them: it is not a likelihood for Kendall's tau, and under dependent
censoring no likelihood could tell one value from another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from bqr.bayes.kendall import Belief
from bqr.bayes.posterior import Posterior, Trace
from frequentist import DataError, IdentificationWarning, Sweep
from frequentist.arguments import check_taus, term_index
from frequentist.compiled import Floats
from frequentist.errors import listing, warn
from frequentist.inference.resampling import Options
from frequentist.models.base import list_taus
from frequentist.models.survival import CopulaModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WORST = {"r_hat": np.fmax, "ess_bulk": np.fmin, "ess_tail": np.fmin, "divergences": np.add, "df": np.fmin}


class Node(NamedTuple):
    """What is found for one model: its posteriors, its frequentist estimates, and whether its weights settled."""

    calibrated: Trace
    raw: Trace
    modes: Floats
    settled: Any


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityPosterior(Posterior):
    """A `Posterior` averaged over a distribution of Kendall's tau. `idata` also holds each draw's `kendall`."""

    _belief: Belief
    _nodes: tuple[Node, ...]
    _picks: Any  # the node behind each draw, (chains, draws, taus)

    @property
    def kendall(self) -> pd.DataFrame:
        """Kendall's tau before and after the data: `mean, sd, lower, upper` of the `prior` and the `posterior`."""
        tails = [0.5 - self.level / 2, 0.5 + self.level / 2]
        rows = [
            [each.mean(), each.std(), *np.quantile(each, tails)]
            for each in (self._belief.prior, self._belief.updated)
        ]
        return pd.DataFrame(rows, index=["prior", "posterior"], columns=["mean", "sd", "lower", "upper"])

    def by_kendall(self) -> pd.DataFrame:
        """The `summary` at each node, with its `kendall` and `mass`, and the `frequentist` estimate there."""
        tables = []
        for value, mass, node in zip(self._belief.values, self._belief.masses, self._nodes, strict=True):
            trace = node.calibrated if self.calibrated else node.raw
            table = Posterior._of(self.model, self.method, self.level, self._taus, trace, node.raw).summary()
            table.insert(0, "kendall", value)
            table.insert(1, "mass", mass)
            tables.append(table.assign(frequentist=(node.modes @ self.model.design.unwhiten.T).ravel()))
        return pd.concat(tables, ignore_index=True)

    def tipping_point(self, term: str) -> pd.DataFrame:
        """The values of Kendall's tau at which a term's interval starts or stops covering zero.

        They are interpolated between the nodes, so only the nodes' range is searched. The ends of
        the intervals carry Monte Carlo error: read one decimal, or raise `draws`.

        Returns:
            `tau, term, kendall, change`, with a row for each tipping point. For a tau that has none,
            `kendall` is NaN, and `change` says whether the interval always or never covers zero.
        """
        name, rows = self.terms[term_index(term, self.terms)], []
        table = self.by_kendall()
        for tau, part in table[table["term"] == name].groupby("tau"):
            kendall, lower, upper = part.dropna(subset="estimate")[["kendall", "lower", "upper"]].to_numpy().T
            found = []
            for clearance in (lower, -upper):  # positive where that end keeps the interval off zero
                for k in np.flatnonzero(np.diff(clearance > 0)):
                    where = kendall[k] + (kendall[k + 1] - kendall[k]) * clearance[k] / (
                        clearance[k] - clearance[k + 1]
                    )
                    found.append((where, f"{'starts' if clearance[k] > 0 else 'stops'} covering zero"))
            if not found:
                always = "always" if np.all((lower <= 0) & (upper >= 0)) else "never"
                found = [(np.nan, f"{always} covers zero" if len(kendall) else "not identified")]
            rows += [(tau, name, *each) for each in sorted(found)]
        return pd.DataFrame(rows, columns=["tau", "term", "kendall", "change"])

    def variance_shares(self) -> pd.DataFrame:
        """What the posterior variance is owed to: `tau, term, sampling, dependence`, two shares that sum to 1.

        `sampling` is the mean variance at a known Kendall's tau, which more data would shrink. `dependence` is
        the variance of the posterior mean over Kendall's tau.
        """
        table, count = self.by_kendall(), len(self._nodes)
        means, spreads, masses = (
            table[name].to_numpy().reshape(count, -1) for name in ("estimate", "std_error", "mass")
        )
        with np.errstate(invalid="ignore"):
            masses = masses * np.isfinite(means) / np.sum(masses * np.isfinite(means), axis=0)
            within = np.nansum(masses * spreads**2, axis=0)
            between = np.nansum(masses * (means - np.nansum(masses * means, axis=0)) ** 2, axis=0)
            share = between / (within + between)
        return self.summary()[["tau", "term"]].assign(sampling=1 - share, dependence=share)

    def plot_sensitivity(
        self, terms: Any = None, tau: float | None = None, *, sweep: Sweep | None = None, ax: Any = None
    ) -> "Figure":
        """Draw the prior, each effect against Kendall's tau, the frequentist estimates and the pooled posterior.

        Args:
            terms: One term or several; by default all but the intercept.
            tau: One of the sampled taus; by default the highest that is identified at every node.
            sweep: A `model.sweep`, to show its intervals in place of the bare frequentist estimates.
            ax: Matplotlib axes: one for the distribution of Kendall's tau, then one for each term.
        """
        from frequentist.plots.sensitivity import plot_sensitivity

        mass = self._diagnostics["mass_identified"]
        chosen = self._taus[mass == mass.max()][-1] if tau is None else check_taus(tau)[0]
        if chosen not in self._taus[self._identified]:
            raise DataError(
                f"There is no posterior at tau {chosen:g}. Identified: {list_taus(self._taus[self._identified])}."
            )
        names = [each for each in self.terms if each != "Intercept"] or self.terms
        if terms is not None:
            names = [self.terms[term_index(each, self.terms)] for each in np.atleast_1d(terms).tolist()]
        tables = [self.by_kendall(), self.summary(), None if sweep is None else sweep.summary()]
        nodes, pooled, fits = (table if table is None else table[table["tau"] == chosen] for table in tables)
        updated = self._belief.updated if self._belief.evidence else None
        return plot_sensitivity(self._belief.prior, updated, nodes, pooled, fits, names, self._caveat, ax)

    def _variables(self) -> dict[str, Any]:
        kendall = np.take(self._belief.values, self._picks[:, :, self._identified])
        return super()._variables() | {"kendall": (("chain", "draw", "tau"), kendall)}

    def _notes(self) -> list[str]:
        prior, updated = (f"{row['mean']:.2f} (SD {row['sd']:.2f})" for _, row in self.kendall.iterrows())
        after = f"after the data {updated}" if self._belief.evidence else "which the data cannot update"
        mass = self._diagnostics["mass_identified"]
        partial = [
            f"Identified for only {mass[t]:.0%} of it at tau {self._taus[t]:g}."
            for t in np.flatnonzero((mass > 0) & (mass < 1))
        ]
        return [f"Kendall's tau: prior mean {prior}, {after}.", *partial, *super()._notes()]


def _mix(traces: Sequence[Trace], picks: Any, known: Any, mass: Floats) -> Trace:
    chain, draw, t = np.indices(picks.shape, sparse=True)
    theta = np.stack([each.theta for each in traces])[picks, chain, draw, t]
    diverging = np.stack([each.diverging for each in traces])[picks, chain, draw, t]
    by_node = {name: np.array([each.diagnostics[name] for each in traces]) for name in traces[0].diagnostics}
    columns = {"converged": known.any(axis=0) & np.all(by_node.pop("converged") | ~known, axis=0)}
    columns |= {name: _WORST.get(name, np.fmax).reduce(values) for name, values in by_node.items()}
    return Trace(theta, diverging, columns | {"mass_identified": mass})


def pool(
    model: CopulaModel, method: str, taus: Floats, belief: Belief, nodes: Sequence[Node], options: Options
) -> SensitivityPosterior:
    """Give each draw to one of the nodes at which its tau is identified. Diagnostics are the worst node's."""
    chains, draws = nodes[0].calibrated.theta.shape[:2]
    known = np.array([np.isfinite(node.calibrated.theta[0, 0, :, 0]) for node in nodes])
    mass = (belief.masses @ known).round(12)
    strata = np.random.default_rng(options.seed).permuted(
        np.tile((np.arange(draws) + 0.5) / draws, (chains, 1)), axis=1
    )
    picks = np.stack(
        [
            np.searchsorted(np.cumsum(belief.masses * each), strata * total)
            for each, total in zip(known.T, mass, strict=True)
        ],
        axis=2,
    )
    if np.any(mass < 1):
        shares = listing(f"{1 - mass[t]:.0%} at tau {taus[t]:g}" for t in np.flatnonzero(mass < 1))
        warn(
            f"The quantile is not identified for part of the distribution of Kendall's tau: {shares}. The posterior "
            "averages over the rest alone, and is NaN where nothing is left; by_kendall() shows which values. "
            "Choose a lower tau.",
            IdentificationWarning,
        )
    calibrated = _mix([node.calibrated for node in nodes], picks, known, mass)
    raw = _mix([node.raw for node in nodes], picks, known, mass)
    method += ", averaged over Kendall's tau"
    return SensitivityPosterior._of(
        model.with_kendall(None),
        method,
        options.level,
        taus,
        calibrated,
        raw,
        _belief=belief,
        _nodes=tuple(nodes),
        _picks=picks,
    )
