"""Links: increasing transformations of the response under which its quantiles are linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from frequentist.arguments import check_choice
from frequentist.compiled import Floats
from frequentist.errors import DataError
from frequentist.storage.state import ByValue, Foreign, Stored

Transform = Callable[[Floats], Floats]
LinkArgument = str | tuple[Transform, Transform]

_CUSTOM_LINK = (
    "Its link is a pair of your own functions, and the file holds no code. Store it with pickle.dump, or "
    'transform the times in the table and fit with link="identity".'
)


@dataclass(frozen=True)
class Link(Stored, stored_as="link"):
    name: str
    function: Transform
    inverse: Transform

    def _state(self, rows: bool) -> dict[str, Any]:
        if self.name in _NAMED:
            return {"link": self.name}
        return {"link": Foreign(ByValue((self.function, self.inverse)), _CUSTOM_LINK)}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Link":
        return make_link(state["link"])

    def apply(self, values: Floats) -> Floats:
        """The values on the link's scale; not finite where the link is undefined."""
        with np.errstate(all="ignore"):
            linked = np.array(self.function(values), dtype=float)
        if self.name not in _NAMED and np.isfinite(linked).all():
            self._check(values, linked)
        return linked

    def _check(self, values: Floats, linked: Floats) -> None:
        if linked.shape != values.shape or np.any(np.diff(linked[np.argsort(values)]) < 0):
            raise DataError("The link must be an increasing function, applied to each value of an array.")
        if not np.allclose(self.inverse(linked), values, rtol=1e-6, atol=1e-9 * np.abs(values).max()):
            raise DataError("The link's second function does not undo its first. Give (function, inverse).")


_NAMED = {"log": Link("log", np.log, np.exp), "identity": Link("identity", np.asarray, np.asarray)}


def make_link(link: LinkArgument) -> Link:
    if isinstance(link, str):
        check_choice(link, "link", _NAMED)
        return _NAMED[link]
    if isinstance(link, tuple | list) and len(link) == 2 and all(map(callable, link)):
        return Link("custom", *link)
    raise DataError(f"link must be 'log', 'identity' or a pair (function, inverse); got {link!r}.")
