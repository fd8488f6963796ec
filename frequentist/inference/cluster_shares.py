"""How the information on a linear combination of the coefficients is shared among the clusters.

To first order an estimate is Σ h_i S_i, over the rows' signs S_i, with h = X(X'X)⁻¹d for the direction d. If the
signs within a cluster have correlation ½, cluster g contributes to its variance in proportion to

    s_g = (Σ h_i)² + Σ h_i².

The effective number of clusters is (Σ s_g)² / Σ s_g², as in Satterthwaite's rule. It is G for the mean of G equal
clusters, and about k for a level that k clusters hold, however many others there are.

With weights W, h = WX(X'WX)⁻¹d. A few heavy clusters then make most of the variance, and the number is small.

Each s_g is a quadratic form d'A_g d. So sums of the A_g and of their products give the number for any direction,
and no row of the data need be kept.
"""

from dataclasses import dataclass

import numpy as np

from frequentist.compiled import Flags, Floats, Ints, kernel
from frequentist.groups import Groups
from frequentist.linking import inner
from frequentist.storage.state import Stored

# Of leverage: all lighter clusters together leave over 1,000 effective ones, so are passed over.
_LIGHT = 1e-3
_MOST_TERMS = 20  # beyond which the products of the A_g, which grow as terms⁴, give way to a bound
_WHOLE = 1 - 1e-5  # a leverage that is 1, but for rounding and `_TRACE`
_TRACE = 1e-9  # the weight of a row that tells nothing, which keeps X'X regular
_UNSEEN = 0.05  # of a direction's variance: the most that may lie where resampling cannot show it
_ABOUT_ONE = 1.25  # effective clusters, as when one cluster has nine tenths of the shares
_BULK = 0.9  # of the shares
_WORTH_COMPILING = 20_000  # rows × terms², below which NumPy takes a fraction of a millisecond
_MOST_CELLS = 2_000_000  # directions × pairs of terms held at once


@dataclass(frozen=True, eq=False)
class ClusterShares(Stored, stored_as="cluster shares"):
    """Sums of the A_g, in coordinates in which the rows that were measured are orthonormal.

    Attributes:
        count: The clusters that have such a row.
        basis: Takes a whitened direction to those coordinates.
        total: Σ A_g.
        squares: Σ A_g².
        products: Σ a_g a_g', where a_g is the upper triangle of A_g; `None` if the terms are too many.
        terms: Each term's whitened direction.
        term_squares: Σ s_g² for each term.
        bulk: For each term, how many equal clusters would match the fewest that hold 90% of its shares. Unlike
            the effective number, this is hardly moved by one outlying covariate.
        private: Orthonormal rows that span the directions on which a single cluster has all the information.
    """

    count: int
    basis: Floats
    total: Floats
    squares: Floats
    products: Floats | None
    terms: Floats
    term_squares: Floats
    bulk: Floats
    private: Floats

    def effective(self, directions: Floats) -> Floats:
        """The effective number of clusters for each row of `directions`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            number = quadratic(directions @ self.basis, self.total) ** 2 / self._squared_shares(directions)
        return np.clip(np.nan_to_num(number, nan=self.count), 1, self.count)

    def rests_on_one(self, directions: Floats, effective: Floats | None = None) -> Flags:
        """Which directions a single cluster determines. The data hold no measure of their error.

        `effective` is their effective number of clusters, if it is at hand.
        """
        effective = self.effective(directions) if effective is None else effective
        return self.is_private(directions) | (effective < _ABOUT_ONE)

    def is_private(self, directions: Floats) -> Flags:
        """Which directions could not be estimated at all without one of the clusters."""
        d = directions @ self.basis
        return np.sum((d @ self.private.T) ** 2, axis=1) > _UNSEEN * np.sum(d**2, axis=1)

    def _squared_shares(self, directions: Floats) -> Floats:
        d = directions @ self.basis
        if self.products is None:
            # The lesser of Cauchy and Schwarz's bound and Minkowski's, which is exact for a single term.
            by_length = np.sum(d**2, axis=1) * quadratic(d, self.squares)
            weights = directions @ np.linalg.inv(self.terms)
            by_terms = (np.abs(weights) @ self.term_squares**0.25) ** 4
            return np.minimum(by_length, by_terms)
        first, second = np.triu_indices(d.shape[1])
        occurrences = np.where(first == second, 1, 2)
        blocks = np.array_split(d, 1 + len(d) * len(first) // _MOST_CELLS)
        sums = [quadratic(each[:, first] * each[:, second] * occurrences, self.products) for each in blocks]
        return np.maximum(np.concatenate(sums), 0)


def quadratic(vectors: Floats, matrix: Floats) -> Floats:
    """v'Mv for each row v."""
    return np.einsum("ij,ij->i", vectors @ matrix, vectors)


def orthonormal_rows(xt: Floats, used: Flags | None, weights: Floats | None) -> tuple[Floats, Floats]:
    """A basis, and orthonormal rows z, such that h = d @ basis @ z."""
    if used is not None:
        xt = xt * np.where(used, 1.0, np.sqrt(_TRACE))
    if weights is None:
        values, vectors = np.linalg.eigh(xt @ xt.T)
        basis = vectors / np.sqrt(values)
        return basis, basis.T @ xt
    # Two steps of √W each, as X'W²X itself can be singular to rounding.
    root = np.sqrt(weights)
    first, lengths, rows = np.linalg.svd(xt * root, full_matrices=False)
    second, spreads, z = np.linalg.svd(rows * root, full_matrices=False)
    return (first / lengths) @ (second * spreads), z


def measure_shares(
    xt: Floats, clusters: Groups, terms: Floats, used: Flags | None = None, weights: Floats | None = None
) -> ClusterShares:
    """The shares in the whitened design `xt`, or in its `used` rows. `terms` has each term's direction."""
    basis, z = orthonormal_rows(xt, used, weights)
    sums = _sums(z, clusters)
    leverage = _sums(np.einsum("ki,ki->i", z, z)[None], clusters)[0]
    heavy = np.flatnonzero(leverage + np.sum(sums**2, axis=0) > _LIGHT * _least_total(sums))

    # A_g is the Gram matrix of the cluster's rows and of their sum.
    parts = _parts(z, clusters, heavy, sums)
    products = None
    if len(z) <= _MOST_TERMS:
        triangles = _gram_triangles(*parts)
        products = triangles.T @ triangles

    of_terms = terms @ basis
    shares = (of_terms @ sums) ** 2 + _sums((of_terms @ z) ** 2, clusters)
    return ClusterShares(
        count=clusters.count
        if used is None
        else max(1, int(np.count_nonzero(np.bincount(clusters.codes[used])))),
        basis=basis,
        total=np.eye(len(z)) + sums @ sums.T,
        squares=_squared_grams(*parts),
        products=products,
        terms=terms,
        term_squares=np.sum(shares**2, axis=1),
        bulk=np.array([_bulk(each) for each in shares]),
        private=_private_directions(z, clusters, np.flatnonzero(leverage > _WHOLE)),
    )


def cross_leverage(xt: Floats, clusters: Groups, weights: Floats | None = None) -> Floats:
    """Σ_g (X_g'X_g)² / n² for a whitened design, less the same for single rows.

    A fit follows each cluster by its leverage, so the clusters' scatter about the fit understates their
    variance: by this share, if the rows of a cluster move as one. For the mean of G clusters it is near 1 / G.
    """
    z = xt / np.sqrt(xt.shape[1])
    if weights is not None:  # whitened again, by the least turn of the coordinates
        left, _, right = np.linalg.svd(z * np.sqrt(weights), full_matrices=False)
        z = left @ right
    of_rows = np.einsum("ki,ki->i", z, z)
    heavy = (_sums(of_rows[None], clusters)[0] > _LIGHT) & (clusters.sizes > 1)
    kept = heavy[clusters.codes]
    own = (z[:, kept] * of_rows[kept]) @ z[:, kept].T
    return _squared_grams(*_parts(z, clusters, np.flatnonzero(heavy))) - own


def _sums(values: Floats, clusters: Groups) -> Floats:
    return np.array([np.bincount(clusters.codes, each, clusters.count) for each in values])


def _least_total(sums: Floats) -> float:
    """The least Σ s_g of a direction of unit length."""
    return 1 + float(np.linalg.eigvalsh(sums @ sums.T)[0])


def _bulk(shares: Floats) -> float:
    held = np.cumsum(np.sort(shares)[::-1])
    fewest = np.interp(_BULK * held[-1], np.append(0, held), np.arange(len(held) + 1))
    return float(fewest / _BULK)


def _private_directions(z: Floats, clusters: Groups, suspects: Ints) -> Floats:
    found: list[Floats] = [np.empty((0, len(z)))]
    for g in suspects:
        rows = z[:, clusters.order[clusters.starts[g] : clusters.starts[g + 1]]]
        vectors, lengths, _ = np.linalg.svd(rows, full_matrices=False)
        found.append(vectors.T[lengths**2 > _WHOLE])
    return np.vstack(found)


def _parts(z: Floats, clusters: Groups, chosen: Ints, sums: Floats | None = None) -> tuple[Floats, Ints]:
    """The rows of the `chosen` clusters, and their `sums` if given, cluster after cluster; and where each starts."""
    is_chosen = np.zeros(clusters.count, bool)
    is_chosen[chosen] = True
    kept = is_chosen[clusters.codes]
    vectors, owners = z.compress(kept, axis=1), clusters.codes[kept]
    if sums is not None:
        vectors = np.hstack([vectors, sums[:, chosen]])
        owners = np.concatenate([owners, chosen])
    order = np.argsort(owners, kind="stable")
    starts = np.append(np.searchsorted(owners[order], chosen), len(order))
    return vectors.T.take(order, axis=0), starts


def _small_grams(vectors: Floats, starts: Ints) -> Floats | None:
    """Each cluster's Gram matrix, if they are so small that it is not worth waiting for a loop to compile."""
    if vectors.size * vectors.shape[1] > _WORTH_COMPILING:
        return None
    return np.add.reduceat(vectors[:, :, None] * vectors[:, None, :], starts[:-1])


def _gram_triangles(vectors: Floats, starts: Ints) -> Floats:
    """The upper triangle of each cluster's Gram matrix, as a row."""
    grams = _small_grams(vectors, starts)
    if grams is None:
        return _triangles_by_loops(vectors, starts)
    first, second = np.triu_indices(vectors.shape[1])
    return grams[:, first, second]


def _squared_grams(vectors: Floats, starts: Ints) -> Floats:
    """The sum of the squares of the clusters' Gram matrices."""
    grams = _small_grams(vectors, starts)
    if grams is None:
        return _squares_by_loops(vectors, starts)
    stacked = grams.reshape(-1, vectors.shape[1])
    return stacked.T @ stacked


@inner
@kernel
def _gram(vectors: Floats, first: int, last: int) -> Floats:
    p = vectors.shape[1]
    out = np.zeros((p, p))
    for i in range(first, last):
        for j in range(p):
            for k in range(p):
                out[j, k] += vectors[i, j] * vectors[i, k]
    return out


@kernel
def _triangles_by_loops(vectors: Floats, starts: Ints) -> Floats:
    p = vectors.shape[1]
    out = np.empty((starts.size - 1, p * (p + 1) // 2))
    for g in range(starts.size - 1):
        gram = _gram(vectors, starts[g], starts[g + 1])
        place = 0
        for j in range(p):
            for k in range(j, p):
                out[g, place] = gram[j, k]
                place += 1
    return out


@kernel
def _squares_by_loops(vectors: Floats, starts: Ints) -> Floats:
    """As Σ (Av) v' over each cluster's vectors v."""
    p = vectors.shape[1]
    out = np.zeros((p, p))
    for g in range(starts.size - 1):
        gram = _gram(vectors, starts[g], starts[g + 1])
        for i in range(starts[g], starts[g + 1]):
            for j in range(p):
                image = 0.0
                for k in range(p):
                    image += gram[j, k] * vectors[i, k]
                for k in range(p):
                    out[j, k] += image * vectors[i, k]
    return out
