"""How inner loops are compiled, and the array types that they pass around.

Compiled code is cached on disk and releases the GIL.
"""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
NO: Any = np.False_  # a literal False would make Numba compile the callee a second time

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^from (frequentist[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _fingerprint(module: str) -> int:
    """A checksum of a module of this package and of all that it imports, whose code its kernels may hold."""
    path = Path(__file__).parent.parent.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():  # the name of a package, or of something inside a module
        return 0
    source = path.read_bytes()
    checksum = zlib.crc32(source)
    for home, names in _IMPORT.findall(source.decode()):
        for imported in (home, *(f"{home}.{name}" for name in re.findall(r"\w+", names))):
            checksum = zlib.crc32(_fingerprint(imported).to_bytes(4), checksum)
    return checksum


def _compile(function: _Function, fastmath: bool | set[str]) -> _Function:
    # Numba notices a change to a function's own file, but not to what it calls, and would go on running old
    # code after an edit or an upgrade. Its cache is keyed by name, so the name carries the fingerprint.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    return cast(_Function, njit(fastmath=fastmath, **_OPTIONS)(function))


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    return _compile(function, False)


def vector_kernel(function: _Function) -> _Function:
    """Compile with leave to reorder sums, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract"})
