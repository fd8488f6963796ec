"""Products, and a generalised inverse, for the small matrices of `fu_wang_equations`."""

from frequentist.compiled import Floats, lean_kernel
from frequentist.linking import inner
from frequentist.solver.steps import step

_REPEATED = 1e-11  # of the largest variance: an equation with less of its own is rounding error


@inner
@lean_kernel
def cross(
    left: Floats, weights: Floats, right: Floats, symmetric: bool, out: Floats, top: int, side: int
) -> None:
    """Write Σ_i weights_i · left_i right_i' as the block of `out` whose corner is [top, side].

    The arrays are stored (terms, rows). Each pass over the rows makes four by two of the sums, and at the edge of the
    block it makes some twice. If it is known to be `symmetric`, the upper half is copied from the lower.
    """
    block = out[top:, side:]
    height = left.shape[0]
    width = right.shape[0]
    for a in range(0, height, 4):
        b = min(a + 1, height - 1)
        c = min(a + 2, height - 1)
        d = min(a + 3, height - 1)
        for j in range(0, d + 1 if symmetric else width, 2):
            k = min(j + 1, width - 1)
            aj = bj = cj = dj = ak = bk = ck = dk = 0.0
            for i in range(weights.size):
                first = weights[i] * right[j, i]
                second = weights[i] * right[k, i]
                aj += left[a, i] * first
                bj += left[b, i] * first
                cj += left[c, i] * first
                dj += left[d, i] * first
                ak += left[a, i] * second
                bk += left[b, i] * second
                ck += left[c, i] * second
                dk += left[d, i] * second
            block[a, j], block[b, j], block[c, j], block[d, j] = aj, bj, cj, dj
            block[a, k], block[b, k], block[c, k], block[d, k] = ak, bk, ck, dk
    if symmetric:
        for j in range(height):
            for k in range(j):
                block[k, j] = block[j, k]


@step
def product_into(a: Floats, b: Floats, out: Floats) -> None:
    """out = ab. Four rows share each pass over b; at the edge of the matrix some are made twice."""
    height = a.shape[0]
    for first in range(0, height, 4):
        second = min(first + 1, height - 1)
        third = min(first + 2, height - 1)
        fourth = min(first + 3, height - 1)
        for j in range(b.shape[1]):
            one = two = three = four = 0.0
            for k in range(b.shape[0]):
                one += a[first, k] * b[k, j]
                two += a[second, k] * b[k, j]
                three += a[third, k] * b[k, j]
                four += a[fourth, k] * b[k, j]
            out[first, j], out[second, j], out[third, j], out[fourth, j] = one, two, three, four


@inner
@lean_kernel
def invert_block(matrix: Floats, room: Floats) -> int:
    """Turn a symmetric matrix ≥ 0 into the inverse of a largest regular block, padded with zeros; give its size.

    This is Gauss-Jordan elimination in place, with the largest pivot first. It needs two rows of `room`.
    """
    size = matrix.shape[0]
    kept, row = room[0], room[1]
    floor = 0.0
    for k in range(size):
        floor = max(floor, _REPEATED * matrix[k, k])
        kept[k] = 0.0
    rank = 0
    while True:
        best = -1
        pivot = floor
        for k in range(size):
            if kept[k] == 0 and matrix[k, k] > pivot:
                best = k
                pivot = matrix[k, k]
        if best < 0:
            break
        kept[best] = 1.0
        rank += 1
        share = 1 / pivot
        for k in range(size):
            row[k] = (1.0 if k == best else matrix[best, k]) * share
        for j in range(size):
            factor = matrix[j, best]
            for k in range(size):
                matrix[j, k] -= factor * row[k]
            matrix[j, best] = -factor * share
        for k in range(size):
            matrix[best, k] = row[k]
    for j in range(size):
        for k in range(size):
            matrix[j, k] *= kept[j] * kept[k]
    return rank
