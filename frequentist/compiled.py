"""How inner loops are compiled, and the array types that they pass around.

Compiled code releases the GIL, and is cached on disk wherever Numba may write.
"""

import re
import warnings
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numpy.typing import NDArray

from frequentist.interrupts import hold_interrupts

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
NO: Any = np.False_  # a literal False would make Numba compile the callee a second time

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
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


def _compile(function: _Function, **options: Any) -> _Function:
    # Numba notices a change to a function's own file, but not to what it calls, and would go on running old
    # code after an edit or an upgrade. Its cache is keyed by name, so the name carries the fingerprint.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    try:
        compiled = njit(cache=True, **options, **_OPTIONS)(function)
    except RuntimeError as error:
        if "no locator available" not in str(error):
            raise
        _note_lack_of_cache()
        compiled = njit(**options, **_OPTIONS)(function)
    hold_interrupts(compiled)
    return cast(_Function, compiled)


@cache
def _note_lack_of_cache() -> None:
    warnings.warn(
        "Neither the folder of bqr nor your home folder can be written to, so each run compiles its loops "
        "anew. To keep them, set the environment variable NUMBA_CACHE_DIR to a folder that you may write to.",
        stacklevel=1,
    )


def kernel(function: _Function) -> _Function:
    """Compile with strict floating-point arithmetic."""
    # Without `_nrt`, a kernel would be compiled to count references or not as its first caller does.
    return _compile(function, fastmath=False, _nrt=True)


def vector_kernel(function: _Function) -> _Function:
    """Compile with leave to reorder sums, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract"}, _nrt=True)


def lean_kernel(function: _Function) -> _Function:
    """A `vector_kernel` that neither makes nor returns an array. It counts no references, so a call costs less."""
    return _compile(function, fastmath={"reassoc", "contract"}, _nrt=False)


def for_kernels_only(compiled: Any) -> Any:
    """A twin of a kernel without the code that converts Python's arguments. Python must never call it."""
    source = compiled.py_func
    twin = FunctionType(source.__code__, source.__globals__)
    twin.__qualname__ += "_inner"
    options = compiled.targetoptions
    return _compile(twin, fastmath=options["fastmath"], _nrt=options["_nrt"], no_cpython_wrapper=True)
