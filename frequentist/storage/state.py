"""The state of a stored object, as a tree of plain data.

A tree holds text, numbers, `None`, lists, dicts and numeric arrays. Anything else is a dict whose key "$"
names its kind. Files and pickles hold the same tree, so neither names a class or a module of ours. The
kinds and their fields are the format: a field that is added later needs a default, and one that is
renamed needs a `_from_state` that reads the old name.
"""

import dataclasses
import importlib
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np

from frequentist.errors import DataError
from frequentist.storage import tables

VERSION = 1

_KINDS: dict[str, type["Stored"]] = {}


class Stored:
    """An object that can be stored, under the name that its class statement gives as `stored_as`.

    The state of a dataclass is its fields. Other classes override `_state` and `_from_state`.
    """

    _stored_as: ClassVar[str] = ""
    _package: ClassVar[str] = "frequentist"

    def __init_subclass__(cls, stored_as: str = "", package: str = "", **options: Any) -> None:
        """`package` is one whose import defines the class, if `frequentist`'s does not."""
        super().__init_subclass__(**options)
        cls._package = package or cls._package
        cls._stored_as = stored_as  # not inherited: we cannot know what a user's subclass holds
        if stored_as:
            _KINDS[stored_as] = cls

    def _state(self, rows: bool) -> dict[str, Any]:
        """What to store, by name. Without `rows`, it must hold no row of the data."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name.lstrip("_"): getattr(self, field.name) for field in fields}

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Self:
        names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        if unknown := state.keys() - names.keys():
            raise DataError(
                f"A later release of bqr stored this result, with its {min(unknown)!r}. Upgrade bqr."
            )
        return cls(**{names[name]: value for name, value in state.items()})

    def __reduce_ex__(self, protocol: Any) -> Any:
        if not self._stored_as:
            return super().__reduce_ex__(protocol)
        flattener = Flattener(rows=True)
        tree = flattener.flatten(self)
        return unpickle, (VERSION, sorted(flattener.packages), tree)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other


@dataclasses.dataclass(frozen=True)
class Foreign:
    """The user's own code, which a pickle can hold but a file cannot. `refusal` says what to do instead."""

    value: Any
    refusal: str


class ByValue:
    """Makes a function pickle whole, as a lambda otherwise would not."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (cloudpickle.dumps(self.function),)


def can_be_stored(thing: Any) -> bool:
    return isinstance(thing, Stored) and bool(thing._stored_as)


class Flattener:
    """Turns objects into trees. An object that is met twice gives the same node, and so is stored once."""

    def __init__(self, rows: bool) -> None:
        self.rows = rows
        self.packages: set[str] = set()  # that define the kinds met
        self.refusals: list[str] = []  # why the tree cannot go into a file
        self._met: dict[int, tuple[Any, Any]] = {}

    def flatten(self, thing: Any) -> Any:
        if isinstance(thing, np.generic):
            return thing.item()
        if thing is None or isinstance(thing, bool | int | float | str):
            return thing
        if id(thing) not in self._met:
            self._met[id(thing)] = thing, self._node(thing)  # keeping the object keeps its id its own
        return self._met[id(thing)][1]

    def _node(self, thing: Any) -> Any:
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            return thing
        if can_be_stored(thing):
            self.packages.add(thing._package)
            return self._tagged(thing._stored_as, thing._state(self.rows))
        if isinstance(thing, list):
            return [self.flatten(each) for each in thing]
        if isinstance(thing, tuple):
            return self._tagged("tuple", {"items": list(thing)})
        if isinstance(thing, dict):
            if all(isinstance(key, str) and key != "$" for key in thing):
                return {key: self.flatten(value) for key, value in thing.items()}
            return self._tagged("mapping", {"keys": list(thing), "values": list(thing.values())})
        if described := tables.describe(thing):
            return self._tagged(*described)
        if not isinstance(thing, Foreign):
            thing = Foreign(thing, f"It holds a {type(thing).__name__}, which is not plain data. Pickle it.")
        self.refusals.append(thing.refusal)
        return {"$": "foreign", "value": thing.value}

    def _tagged(self, kind: str, state: Mapping[str, Any]) -> dict[str, Any]:
        return {"$": kind} | {name: self.flatten(value) for name, value in state.items()}


class Builder:
    """Turns trees back into objects. `overrides` replaces fields, by kind."""

    def __init__(self, overrides: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self._overrides = overrides or {}
        self._met: dict[int, tuple[Any, Any]] = {}

    def build(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.build(each) for each in node]
        if not isinstance(node, dict):
            return node
        if id(node) not in self._met:
            self._met[id(node)] = node, self._object(node)
        return self._met[id(node)][1]

    def _object(self, node: dict[str, Any]) -> Any:
        kind = node.get("$")
        if kind == "foreign":
            return node["value"]
        state = {name: self.build(value) for name, value in node.items() if name != "$"}
        if kind is None:
            return state
        if kind == "tuple":
            return tuple(state["items"])
        if kind == "mapping":
            return dict(zip(state["keys"], state["values"], strict=True))
        if kind in tables.BUILDERS:
            return tables.BUILDERS[kind](**state)
        if kind not in _KINDS:
            raise DataError(f"This release of bqr does not know the stored kind {kind!r}. Upgrade bqr.")
        return _KINDS[kind]._from_state({**state, **self._overrides.get(kind, {})})


def check_version(version: Any) -> None:
    if version > VERSION:
        raise DataError(
            f"The result is stored in version {version} of the format, and this release of bqr reads "
            f"up to version {VERSION}. Upgrade bqr."
        )


def unpickle(version: int, packages: Sequence[str], tree: Any) -> Any:
    """The one function of this library that pickles name, so it can be neither renamed nor moved."""
    check_version(version)
    for package in packages:
        importlib.import_module(package)
    return Builder().build(tree)
