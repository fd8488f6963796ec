"""How inner loops are compiled, and the array types that they pass around.

Compiled code is cached on disk and releases the GIL.
"""

import zlib
from collections.abc import Callable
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


def _fingerprint() -> str:
    """A checksum of the files whose kernels or constants are compiled into other files' kernels."""
    root, checksum = Path(__file__).parent, 0
    for pattern in ("compiled.py", "design/clusters.py", "solver/*.py", "censoring/*.py", "estimators/*.py"):
        for path in sorted(root.glob(pattern)):
            checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{checksum:08x}"


_FINGERPRINT = _fingerprint()


def _compile(function: _Function, fastmath: bool | set[str]) -> _Function:
    # Numba notices a change to a function's own file, but not to what it calls, and would go on running old
    # code after an edit or an upgrade. Its cache is keyed by name, so the name carries the fingerprint.
    function.__qualname__ += f"_{_FINGERPRINT}"
    return cast(_Function, njit(fastmath=fastmath, **_OPTIONS)(function))


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    return _compile(function, False)


def vector_kernel(function: _Function) -> _Function:
    """Compile with leave to reorder sums, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, {"reassoc", "contract"})
