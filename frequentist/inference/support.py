"""How many clusters support an estimate at one tau, and so the degrees of freedom of its t interval.

Three things thin the clusters out.

- The design: few clusters may hold a term, or most of the weight. See `cluster_shares`.
- Censoring: a row counts only if we know on which side of its fitted quantile it lies, and that quantile is one
  that could have been observed. So a time counts if it is an event, or is still followed at its quantile.
- The tails: a quantile is pinned down by the clusters on its thinner side. Their share m is min(τ, 1 − τ) where
  the rows of a cluster move as one, and rises to ½ where every cluster has rows on both sides. Near the end of
  follow-up it is the share still at risk.

With G effective clusters, the degrees of freedom are min(G − 1, 1 + 2m(G − 1)). That is Student's G − 1 at the
median, and otherwise about twice the number of clusters on the thinner side. The rule is not exact theory:
docs/field-trial.md gives its measured coverage.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.compiled import Flags, Floats
from frequentist.groups import Groups
from frequentist.inference.cluster_shares import ClusterShares, measure_shares, orthonormal_rows, quadratic
from frequentist.solver.screening import tie_tolerance
from frequentist.storage.state import Stored


@dataclass(frozen=True, eq=False)
class Support(Stored, stored_as="support"):
    """The clusters behind the estimate at one tau.

    Attributes:
        shares: Among the rows that count.
        thin_share: m, as the tails alone make it.
        at_risk: If censoring has removed rows, the form that gives m above the quantile for a direction of unit
            length, in the coordinates of `shares`.
    """

    shares: ClusterShares
    thin_share: float
    at_risk: Floats | None = None

    def degrees_of_freedom(self, directions: Floats) -> Floats:
        """For each row of `directions`: at least 1, or NaN if a single cluster determines it."""
        effective = self.shares.effective(directions)
        others = effective - 1
        df = np.clip(1 + 2 * self.thin_side(directions) * others, 1, np.maximum(others, 1))
        return np.where(self.shares.rests_on_one(directions, effective), np.nan, df)

    def thin_side(self, directions: Floats) -> Floats:
        """m for each row of `directions`."""
        if self.at_risk is None:
            return np.full(len(directions), self.thin_share)
        d = directions @ self.shares.basis
        with np.errstate(invalid="ignore"):
            return np.fmin(self.thin_share, quadratic(d, self.at_risk) / np.sum(d**2, axis=1))


Supports = tuple[Support | None, ...]  # by tau; None where the quantile is not identified


def measure_support(
    xt: Floats,
    y: Floats,
    censored: Floats,
    *,
    clusters: Groups,
    of_all_rows: ClusterShares,
    tau: float,
    beta: Floats,
    weights: Floats | None = None,
) -> Support:
    """The support of the whitened estimate `beta`.

    `censored` is 1 for a row whose true value lies above `y`, -1 if below, and else 0.
    """
    fitted = beta @ xt
    tolerance = tie_tolerance(beta)
    counts = _rows_that_count(y, fitted, censored, tolerance)
    shares = of_all_rows
    if not counts.all():
        shares = measure_shares(xt, clusters, of_all_rows.terms, used=counts, weights=weights)

    below = counts & (y <= fitted + tolerance)
    above = counts & (y >= fitted - tolerance)
    dispersal_below = _dispersal(below, counts, clusters)
    dispersal_above = _dispersal(above, counts, clusters)
    thin_share = min(tau * dispersal_below, (1 - tau) * dispersal_above, 0.5)
    at_risk: Floats | None = None
    if np.any(~counts & (censored > 0)):
        followed: Floats
        if weights is None:
            followed = shares.basis.T @ xt[:, above]
        else:
            followed = orthonormal_rows(xt, counts, weights)[1][:, above]
        at_risk = dispersal_above * followed @ followed.T
    return Support(shares, float(thin_share), at_risk)


def _rows_that_count(y: Floats, fitted: Floats, censored: Floats, tolerance: float) -> Flags:
    counts = censored * (y - fitted) >= -tolerance
    if np.any(censored > 0):
        counts &= fitted <= y.max() + tolerance
    if np.any(censored < 0):
        counts &= fitted >= y.min() - tolerance
    return counts


def _dispersal(side: Flags, counts: Flags, clusters: Groups) -> float:
    """How many times more clusters have rows on this side than if each lay wholly on one side."""
    if clusters.singletons or not side.any():
        return 1.0

    def clusters_per_row(rows: Flags) -> float:
        held = np.bincount(clusters.codes[rows])
        return float(held.sum() / (held @ held))  # Kish's effective number, over the number of rows

    return max(1.0, clusters_per_row(side) / clusters_per_row(counts))
