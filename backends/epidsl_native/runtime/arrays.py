"""The operations on arrays that are not loops over elements."""

from epidsl_native.llvm.control import Variable, Variables, forever, overlapping, span, when
from epidsl_native.llvm.routines import routine, shared
from epidsl_native.llvm.values import (
    Int,
    Real,
    Reals,
    greater,
    integer,
    lane_sum,
    lesser,
    multiply_add,
    real,
    select,
    splat,
)

_LANES = 8


def pick(vector: Reals, length: int, position: Real) -> Real:
    return vector[integer(lesser(greater(position, 0), length - 1))]


@shared
def search(knots: Reals, length: Int, x: Real) -> Real:
    v = Variables(low=0, high=length)
    with forever() as leave_if:
        leave_if(v.low >= v.high)
        middle = (v.low + v.high) >> 1
        above = knots[middle] > x
        v.low, v.high = select(above, v.low, middle + 1), select(above, middle, v.high)
    return real(v.low)


@shared
def cumsum(out: Reals, x: Reals, size: Int, length: Int) -> None:
    start = Variable(0)
    with forever() as leave_if:
        leave_if(start.value >= size)
        total = Variable(0.0)
        for i in span(start.value, start.value + length):
            total.value += x[i]
            out[i] = total.value
        start.value += length


@shared
def matmul(
    out: Reals, a: Reals, b: Reals, work: Reals, groups: Int, m: Int, k: Int, n: Int
) -> None:
    for g in span(0, groups):
        operands = out + g * m * n, a + g * m * k, b + g * k * n
        with when((n >= 2 * _LANES) & (m >= 4)):
            _by_tiles(*operands, m, k, n, rows=4, vectors=2)
        with when((n >= _LANES) & (n < 2 * _LANES) & (m >= 4)):
            _by_tiles(*operands, m, k, n, rows=4, vectors=1)
        with when((n >= 4 * _LANES) & (m < 4)):
            _by_tiles(*operands, m, k, n, rows=1, vectors=4)
        with when((n >= _LANES) & (n < 4 * _LANES) & (m < 4)):
            _by_tiles(*operands, m, k, n, rows=1, vectors=1)
        with when(n < _LANES):
            _by_columns(*operands, work, m, k, n)


def _by_tiles(
    out: Reals, a: Reals, b: Reals, m: Int, k: Int, n: Int, *, rows: int, vectors: int
) -> None:
    """Each tile of the product stays in registers while it is summed."""
    for j in overlapping(n, vectors * _LANES):
        for i in overlapping(m, rows):
            tile = [[Variable(splat(0.0, _LANES)) for _ in range(vectors)] for _ in range(rows)]
            for p in span(0, k):
                right = [b[p * n + j + v * _LANES, _LANES] for v in range(vectors)]
                for r, sums in enumerate(tile):
                    left = a[(i + r) * k + p]
                    for total, factor in zip(sums, right, strict=True):
                        total.value = multiply_add(left, factor, total.value)
            for r, sums in enumerate(tile):
                for v, total in enumerate(sums):
                    out[(i + r) * n + j + v * _LANES, _LANES] = total.value


def _by_columns(out: Reals, a: Reals, b: Reals, column: Reals, m: Int, k: Int, n: Int) -> None:
    for j in span(0, n):
        for p in span(0, k):
            column[p] = b[p * n + j]
        for i in span(0, m):
            out[i * n + j] = dot(a + i * k, column, k)


def dot(a: Reals, b: Reals, length: Int) -> Real:
    v = Variables(total=0.0, partial=splat(0.0, _LANES))
    whole = length & -_LANES
    with when(whole > 0):
        for i in span(0, whole, _LANES):
            v.partial = multiply_add(a[i, _LANES], b[i, _LANES], v.partial)
        v.total = lane_sum(v.partial)
    for i in span(whole, length):
        v.total = multiply_add(a[i], b[i], v.total)
    return v.total


def subtract_multiple(target: Reals, factor: Real, source: Reals, length: Int) -> None:
    whole, negated = length & -4, -factor
    for i in span(0, whole, 4):
        target[i, 4] = multiply_add(negated, source[i, 4], target[i, 4])
    for i in span(whole, length):
        target[i] = multiply_add(negated, source[i], target[i])


@shared
def solve(out: Reals, a: Reals, b: Reals, work: Reals, groups: Int, n: Int, _: Int, k: Int) -> None:
    for g in span(0, groups):
        x = out + g * n * k
        for i in span(0, n * n):
            work[i] = a[g * n * n + i]
        for i in span(0, n * k):
            x[i] = b[g * n * k + i]
        _eliminate(work, x, n, k)
        _substitute_back(work, x, n, k)


@routine
def _eliminate(a: Reals, x: Reals, n: Int, k: Int) -> None:
    """Gaussian elimination with partial pivoting."""
    for c in span(0, n):
        best = Variables(row=c, size=abs(a[c * n + c]))
        for r in span(c + 1, n):
            size = abs(a[r * n + c])
            best.row, best.size = select(size > best.size, r, best.row), greater(size, best.size)
        with when(best.row != c):
            _swap(a + c * n, a + best.row * n, n)
            _swap(x + c * k, x + best.row * k, k)
        for r in span(c + 1, n):
            with when(a[r * n + c] != 0):
                factor = a[r * n + c] / a[c * n + c]
                subtract_multiple(a + (r * n + c + 1), factor, a + (c * n + c + 1), n - c - 1)
                subtract_multiple(x + r * k, factor, x + c * k, k)


@routine
def _substitute_back(a: Reals, x: Reals, n: Int, k: Int) -> None:
    singular = Variable(False)
    for step in span(0, n):
        r = n - 1 - step
        with when(k == 1):
            x[r] -= dot(a + (r * n + r + 1), x + (r + 1), step)
        with when(k > 1):
            for c in span(r + 1, n):
                subtract_multiple(x + r * k, a[r * n + c], x + c * k, k)
        singular.value |= a[r * n + r] == 0
        for j in span(0, k):
            x[r * k + j] /= a[r * n + r]
    with when(singular.value):
        for i in span(0, n * k):
            x[i] = float("nan")


def _swap(a: Reals, b: Reals, length: Int) -> None:
    for i in span(0, length):
        a[i], b[i] = b[i], a[i]
