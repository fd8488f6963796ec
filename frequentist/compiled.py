"""How inner loops are compiled, and the array types that they pass around.

Compiled code is cached on disk and releases the GIL. Numba notices a change to a function's own file
but not to the files of what it calls: after editing a kernel, delete the `*.nbi` files.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
NO: Any = np.False_  # a literal False would make Numba compile the callee a second time

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    return cast(_Function, njit(fastmath=False, **_OPTIONS)(function))


def vector_kernel(function: _Function) -> _Function:
    """Compile with leave to reorder sums, so that they vectorise. NaN and infinity keep their meaning."""
    return cast(_Function, njit(fastmath={"reassoc", "contract"}, **_OPTIONS)(function))
