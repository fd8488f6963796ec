"""Finding a time among a row's sorted quantiles of the other margin, which gives v of Ji et al.'s (2.6).

This is done for every row at risk at every grid point, and a row moves by a few cells either way from one point to
the next. A loop cannot foresee where it will stop, and that costs more than all its arithmetic. So a window of
cells is compared with the time all at once. A large table does not fit in the processor's cache, so the loops over
the rows also announce which window they will want a few rows on.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from frequentist.compiled import Floats
from frequentist.solver.steps import step

ROWS_AHEAD = np.uint64(16)  # by which `announce` should run ahead, for the memory to answer in time

_CACHED_CELLS = 1_000_000  # for a smaller table, announcing costs more than it saves
_WINDOW = 16
_BEHIND = 5  # cells of the window that lie before the guess; rows move forwards more than back


@intrinsic
def _count_below(_: Any, table: Any, row: Any, start: Any, time: Any) -> Any:
    """`np.sum(table[row, start : start + _WINDOW] < time)`, in vector instructions that Numba does not find."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        first = cgutils.get_item_pointer(context, builder, table, array, arguments[1:3])
        vector = ir.VectorType(ir.DoubleType(), _WINDOW)
        window = builder.load(builder.bitcast(first, vector.as_pointer()), align=8)
        times = vector(ir.Undefined)
        for lane in range(_WINDOW):
            times = builder.insert_element(times, arguments[3], ir.IntType(32)(lane))
        below = builder.bitcast(builder.fcmp_ordered("<", window, times), ir.IntType(_WINDOW))
        return builder.ctpop(builder.zext(below, ir.IntType(64)))

    if table != types.float64[:, ::1]:
        return None
    return types.int64(table, types.intp, types.intp, types.float64), write


@intrinsic
def _prefetch(_: Any, table: Any, row: Any, column: Any) -> Any:
    """Start to bring `table[row, column]` into the cache. It is only a hint, and harmless out of bounds."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(table)(context, builder, arguments[0])
        cell = cgutils.get_item_pointer(context, builder, table, array, arguments[1:])
        address = builder.bitcast(cell, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *3 * [cgutils.int32_t]])
        to_read, to_keep, as_data = map(cgutils.int32_t, (0, 2, 1))
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, to_read, to_keep, as_data])

    return types.none(table, types.intp, types.intp), write


@step
def announce(table: Floats, row: int, guess: int) -> None:
    """Say that `quantiles_below` will soon be called with these."""
    if table.size > _CACHED_CELLS:
        _prefetch(table, row, guess - _BEHIND)
        _prefetch(table, row, guess - _BEHIND + _WINDOW // 2)
        _prefetch(table, row, guess - _BEHIND + _WINDOW - 1)


@step
def quantiles_below(table: Floats, row: int, time: float, guess: int) -> int:
    """How many quantiles in a row of the table are below `time`. `guess` affects only the time taken."""
    last = table.shape[1] - _WINDOW
    if last < 0:
        count = 0
        while table[row, count + 1] < time:
            count += 1
        return count
    start = min(max(guess - _BEHIND, 0), last)
    count = _count_below(table, row, start, time)
    if 0 < count < _WINDOW:
        return start + count - 1  # the first column, -inf, is no quantile
    while count == 0 and start > 0:
        start = max(start - _WINDOW + 1, 0)
        count = _count_below(table, row, start, time)
    while count == _WINDOW:  # the last column is inf
        start = min(start + _WINDOW - 1, last)
        count = _count_below(table, row, start, time)
    return max(start + count - 1, 0)
