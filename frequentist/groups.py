"""A partition of the rows: the clusters that are resampled, or the strata in which curves are estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frequentist.compiled import Floats, Ints

MOST_CORRELATION = 0.99


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the rows. Codes follow the sorted labels, so they do not depend on the row order."""

    codes: Ints
    count: int

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def order(self) -> Ints:
        """The rows, group after group, each group in the table's order."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Ints:
        """Group g is `order[starts[g]:starts[g + 1]]`."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @property
    def singletons(self) -> bool:
        return self.count == len(self.codes)

    def admissible(self, correlation: float) -> float:
        """The nearest exchangeable correlation that leaves every group's matrix well clear of singular."""
        return float(np.clip(correlation, self.least_correlation, MOST_CORRELATION))

    @property
    def least_correlation(self) -> float:
        return -0.9 / max(1, int(self.sizes.max()) - 1)

    def totals(self, values: Floats) -> Floats:
        """Sums by group along the last axis."""
        return np.add.reduceat(values[..., self.order], self.starts[:-1], axis=-1)
