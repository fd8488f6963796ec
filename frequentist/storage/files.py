"""The file of a result: a zip archive of `result.json` and one NumPy `.npy` file for each array.

Reading one parses JSON and numeric arrays. It unpickles nothing, and evaluates nothing.
"""

import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from frequentist.errors import DataError
from frequentist.storage.state import VERSION, Builder, Flattener, Stored, check_version

FORMAT = "bqr-result"
_INDEX = "result.json"
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    RuntimeError,
    TypeError,
    ValueError,
)


class Savable(Stored):
    """A result that can be written to a file."""

    def save(self, path: str | os.PathLike[str], rows: bool = True) -> None:
        """Write the result to a file, which `bqr.read_result` opens in this and every later release.

        Args:
            path: The file to write, such as "fit.bqr". One that exists is replaced.
            rows: `False` leaves out the data. The file then still gives tables, contrasts, figures and
                predictions for new rows, but has no `model` to fit again.
        """
        if not isinstance(rows, bool | np.bool_):
            raise DataError(f"rows must be True or False; got {rows!r}.")
        flattener = Flattener(bool(rows))
        tree = flattener.flatten(self)
        if flattener.refusals:
            raise DataError(f"This result cannot be saved. {flattener.refusals[0]}")
        _write(tree, _as_path(path))


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f'path must name a file, such as "fit.bqr"; got {type(path).__name__}.')
    return Path(path).expanduser()


def _to_json(node: Any, arrays: dict[int, tuple[str, np.ndarray]]) -> Any:
    """Strict JSON, with each array put into `arrays` and replaced by the name of its file."""
    if isinstance(node, np.ndarray):
        name, _ = arrays.setdefault(id(node), (f"arrays/{len(arrays)}.npy", node))
        return {"$": "array", "file": name}
    if isinstance(node, float) and not math.isfinite(node):
        return {"$": "number", "text": str(node)}
    if isinstance(node, list):
        return [_to_json(each, arrays) for each in node]
    if isinstance(node, dict):
        return {key: _to_json(value, arrays) for key, value in node.items()}
    return node


def _write(tree: Any, path: Path) -> None:
    """The file takes its name only when it is whole, so a failure leaves an earlier one as it was."""
    arrays: dict[int, tuple[str, np.ndarray]] = {}
    index = {"format": FORMAT, "version": VERSION, "result": _to_json(tree, arrays)}
    if path.is_dir():
        raise DataError(f"{path} is a folder. Name a file in it, such as {path / 'fit.bqr'}.")
    if not path.parent.is_dir():
        raise DataError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")
    path = path.resolve()  # through a link, to the file itself
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        draft.touch()
        if path.exists():  # before any row is written, as the file may be a private one
            shutil.copymode(path, draft)
        with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_INDEX, json.dumps(index, indent=1, allow_nan=False))
            for name, array in arrays.values():
                with archive.open(name, "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, array, allow_pickle=False)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_index(archive: zipfile.ZipFile) -> dict[str, Any]:
    arrays: dict[str, np.ndarray] = {}

    def from_json(node: dict[str, Any]) -> Any:
        kind = node.get("$")
        if kind == "number":
            return float(node["text"])
        if kind != "array":
            return node
        name = node["file"]
        if name not in arrays:
            with archive.open(name) as file:
                arrays[name] = np.lib.format.read_array(file, allow_pickle=False)
        return arrays[name]

    return json.loads(archive.read(_INDEX), object_hook=from_json)


def read(path: str | os.PathLike[str], trust: bool) -> Any:
    """The result in a file. Unless we `trust` it, its formula is evaluated only if it is plainly harmless."""
    path = _as_path(path)
    if not path.is_file():
        raise DataError(f"There is no file {path}. Check the name and the folder.")
    try:
        with zipfile.ZipFile(path) as archive:
            index = _read_index(archive)
        if index["format"] != FORMAT:
            raise ValueError(index["format"])
        check_version(index["version"])
        result = Builder({"encoder": {"trusted": trust is True}}).build(index["result"])
        if not isinstance(result, Savable):
            raise TypeError(type(result).__name__)
    except DataError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise DataError(
            f"{path} was not written by result.save, or is damaged. If it is a pickle, and you trust it, "
            "open it with pickle.load; if it is a table, with bqr.read_table."
        ) from error
    return result
