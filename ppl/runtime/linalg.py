"""The routines of `ppl.graph.routines`, and their adjoints.

Inputs lie end to end in one buffer, row by row. `n` is the first input's length and `m` the last one's
number of columns. An adjoint adds to `x_bar`. A matrix that has no such result gives NaN.

Large matrices go to BLAS and LAPACK. Those read by columns, so they see each matrix transposed.
"""

import math

from ppl.runtime.blas import GEMM, GETRF, POTRF, POTRI, TRMM, TRSM, fortran, pivot_room
from ppl.runtime.jit import helper, routine, shifted
from ppl.runtime.vectors import Pointer, add_scaled, copy, dot, fill

FORWARD, ADJOINT = "d:pppii", "d:pppppii"  # the pointer before the sizes is scratch: three inputs' worth
_LARGE = 32
_RIGHT, _UPPER, _LOWER, _PLAIN, _TRANSPOSED, _UNIT = map(ord, "RULNTU")


@helper
def factorise(a: Pointer, lower: Pointer, n: int) -> bool:
    """Cholesky, from the lower triangle alone; `lower` may be `a`."""
    if n >= _LARGE:
        copy(lower, a, n * n)
        good = fortran(POTRF, (_UPPER, n, lower, n, 0)) == 0
        for i in range(n):
            good &= lower[i * n + i] < math.inf
            fill(shifted(lower, i * n + i + 1), 0.0, n - i - 1)
        return good
    for i in range(n):
        row = shifted(lower, i * n)
        for j in range(i):
            row[j] = (a[i * n + j] - dot(row, shifted(lower, j * n), j)) / lower[j * n + j]
        pivot = a[i * n + i] - dot(row, row, i)
        if not 0 < pivot < math.inf:
            return False
        row[i] = math.sqrt(pivot)
        fill(shifted(row, i + 1), 0.0, n - i - 1)
    return True


@helper
def _checked_factor(a: Pointer, lower: Pointer, n: int) -> None:
    good = True
    for i in range(n):
        for j in range(i):
            good &= (a[i * n + j] - a[j * n + i]) ** 2 <= 1e-16 * abs(a[i * n + i] * a[j * n + j])
    if not (good and factorise(a, lower, n)):
        fill(lower, math.nan, n * n)


@helper
def solve_lower(lower: Pointer, b: Pointer, n: int, m: int) -> None:
    """b = L^-1 b, for m columns."""
    if n >= _LARGE and m > 1:
        fortran(TRSM, (_RIGHT, _UPPER, _PLAIN, _PLAIN, m, n, 1.0, lower, n, b, m))
        return
    for i in range(n):
        if m == 1:
            b[i] -= dot(shifted(lower, i * n), b, i)
        for k in range(i if m > 1 else 0):
            add_scaled(shifted(b, i * m), -lower[i * n + k], shifted(b, k * m), m)
        for c in range(m):
            b[i * m + c] /= lower[i * n + i]


@helper
def solve_upper(lower: Pointer, b: Pointer, n: int, m: int) -> None:
    """b = L^-T b, for m columns."""
    if n >= _LARGE and m > 1:
        fortran(TRSM, (_RIGHT, _UPPER, _TRANSPOSED, _PLAIN, m, n, 1.0, lower, n, b, m))
        return
    for i in range(n - 1, -1, -1):
        for c in range(m):
            b[i * m + c] /= lower[i * n + i]
        if m == 1:
            add_scaled(b, -b[i], shifted(lower, i * n), i)
        for k in range(i if m > 1 else 0):
            add_scaled(shifted(b, k * m), -lower[i * n + k], shifted(b, i * m), m)


@helper
def _identity(a: Pointer, n: int) -> None:
    fill(a, 0.0, n * n)
    for i in range(n):
        a[i * n + i] = 1.0


@helper
def _transpose(a: Pointer, n: int) -> None:
    for i in range(n):
        for j in range(i):
            a[i * n + j], a[j * n + i] = a[j * n + i], a[i * n + j]


@helper
def _add_symmetric(target: Pointer, scale: float, a: Pointer, n: int) -> None:
    for i in range(n):
        for j in range(n):
            target[i * n + j] += 0.5 * scale * (a[i * n + j] + a[j * n + i])


@helper
def _product(out: Pointer, a: Pointer, b: Pointer, n: int) -> None:
    if n >= _LARGE:
        fortran(GEMM, (_PLAIN, _PLAIN, n, n, n, 1.0, b, n, a, n, 0.0, out, n))
        return
    fill(out, 0.0, n * n)
    for i in range(n):
        for k in range(n):
            add_scaled(shifted(out, i * n), a[i * n + k], shifted(b, k * n), n)


@helper
def _spd_inverse(a: Pointer, out: Pointer, work: Pointer, n: int) -> None:
    if n >= _LARGE:
        _checked_factor(a, out, n)
        fortran(POTRI, (_UPPER, n, out, n, 0))
        for i in range(n):
            for j in range(i):
                out[j * n + i] = out[i * n + j]
        return
    inverse = shifted(work, n * n)
    _checked_factor(a, work, n)
    _identity(inverse, n)
    solve_lower(work, inverse, n, n)
    solve_upper(work, inverse, n, n)
    fill(out, 0.0, n * n)
    _add_symmetric(out, 1.0, inverse, n)


@helper
def _eliminate_large(a: Pointer, b: Pointer, n: int, m: int) -> tuple[float, float]:
    """A^T = P L U, so the transpose of the solution is b^T U^-1 L^-1 P^T."""
    pivots, log_det, sign = pivot_room(n), 0.0, 1.0
    if fortran(GETRF, (n, n, a, n, pivots, 0)):
        fill(b, math.nan, n * m)
        return 0.0, -math.inf
    if m:
        fortran(TRSM, (_RIGHT, _UPPER, _PLAIN, _PLAIN, m, n, 1.0, a, n, b, m))
        fortran(TRSM, (_RIGHT, _LOWER, _PLAIN, _UNIT, m, n, 1.0, a, n, b, m))
    for k in range(n - 1, -1, -1):
        other = min(max(pivots[k] - 1, 0), n - 1)
        sign = sign if (a[k * n + k] > 0) == (other == k) else -sign
        log_det += math.log(abs(a[k * n + k]))
        for c in range(m):
            b[k * m + c], b[other * m + c] = b[other * m + c], b[k * m + c]
    return sign, log_det


@helper
def _eliminate(a: Pointer, b: Pointer, n: int, m: int) -> tuple[float, float]:
    """b = A^-1 b by Gaussian elimination with row pivoting, which destroys `a`. Returns det A's sign and log size."""
    if n >= _LARGE:
        return _eliminate_large(a, b, n, m)
    log_det, sign = 0.0, 1.0
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            best = i if abs(a[i * n + k]) > abs(a[best * n + k]) else best
        for c in range(n):
            a[k * n + c], a[best * n + c] = a[best * n + c], a[k * n + c]
        for c in range(m):
            b[k * m + c], b[best * m + c] = b[best * m + c], b[k * m + c]
        pivot = a[k * n + k]
        if pivot == 0:
            fill(b, math.nan, n * m)
            return 0.0, -math.inf
        sign = sign if (pivot > 0) == (best == k) else -sign
        log_det += math.log(abs(pivot))
        for i in range(k + 1, n):
            ratio = -a[i * n + k] / pivot
            add_scaled(shifted(a, i * n + k), ratio, shifted(a, k * n + k), n - k)
            add_scaled(shifted(b, i * m), ratio, shifted(b, k * m), m)
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            add_scaled(shifted(b, i * m), -a[i * n + k], shifted(b, k * m), m)
        for c in range(m):
            b[i * m + c] /= a[i * n + i]
    return sign, log_det


@routine(FORWARD)
def cholesky(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    _checked_factor(x, y, n)
    return 0.0


@routine(ADJOINT)
def cholesky_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    """L^-T Phi(L^T L_bar) L^-1, where Phi keeps the lower triangle and halves the diagonal (Murray, 2016)."""
    if n >= _LARGE:
        copy(work, y_bar, n * n)
        fortran(TRMM, (_RIGHT, _UPPER, _TRANSPOSED, _PLAIN, n, n, 1.0, y, n, work, n))
    else:
        fill(work, 0.0, n * n)
        for k in range(n):
            for i in range(k + 1):
                add_scaled(shifted(work, i * n), y[k * n + i], shifted(y_bar, k * n), i + 1)
    for i in range(n):
        fill(shifted(work, i * n + i + 1), 0.0, n - i - 1)
        work[i * n + i] *= 0.5
    solve_upper(y, work, n, n)
    _transpose(work, n)
    solve_upper(y, work, n, n)
    _add_symmetric(x_bar, 1.0, work, n)
    return 0.0


@routine(FORWARD)
def spd_inv(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    _spd_inverse(x, y, work, n)
    return 0.0


@routine(ADJOINT)
def spd_inv_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    _product(work, y, y_bar, n)
    _product(shifted(work, n * n), work, y, n)
    _add_symmetric(x_bar, -1.0, shifted(work, n * n), n)
    return 0.0


@routine(FORWARD)
def spd_logdet(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    _checked_factor(x, work, n)
    y[0] = 0.0
    for i in range(n):
        y[0] += 2 * math.log(work[i * n + i])
    return 0.0


@routine(ADJOINT)
def spd_logdet_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    _spd_inverse(x, work, shifted(work, n * n), n)
    add_scaled(x_bar, y_bar[0], work, n * n)
    return 0.0


@routine(FORWARD)
def logdet(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    copy(work, x, n * n)
    sign, log_size = _eliminate(work, work, n, 0)
    y[0] = log_size if sign >= 0 else math.nan
    return 0.0


@helper
def _add_inverse_transpose(x: Pointer, scale: float, x_bar: Pointer, work: Pointer, n: int) -> None:
    inverse = shifted(work, n * n)
    copy(work, x, n * n)
    _transpose(work, n)
    _identity(inverse, n)
    _eliminate(work, inverse, n, n)
    add_scaled(x_bar, scale, inverse, n * n)


@routine(ADJOINT)
def logdet_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    _add_inverse_transpose(x, y_bar[0], x_bar, work, n)
    return 0.0


@routine(FORWARD)
def slogdet(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    copy(work, x, n * n)
    y[0], y[1] = _eliminate(work, work, n, 0)
    return 0.0


@routine(ADJOINT)
def slogdet_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    _add_inverse_transpose(x, y_bar[1], x_bar, work, n)
    return 0.0


@routine(FORWARD)
def solve(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    copy(work, x, n * n)
    copy(y, shifted(x, n * n), n * m)
    _eliminate(work, y, n, m)
    return 0.0


@routine(ADJOINT)
def solve_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    b_bar = shifted(work, n * n)
    copy(work, x, n * n)
    _transpose(work, n)
    copy(b_bar, y_bar, n * m)
    _eliminate(work, b_bar, n, m)
    add_scaled(shifted(x_bar, n * n), 1.0, b_bar, n * m)
    for i in range(n):
        for j in range(n):
            x_bar[i * n + j] -= dot(shifted(b_bar, i * m), shifted(y, j * m), m)
    return 0.0


@helper
def _sort_order(x: Pointer, work: Pointer, n: int) -> Pointer:
    """The positions of x in increasing order, by a stable merge sort."""
    source, target, width = work, shifted(work, n), 1
    for i in range(n):
        source[i] = i
    while width < n:
        for first in range(0, n, 2 * width):
            middle, stop = min(first + width, n), min(first + 2 * width, n)
            left, right = first, middle
            for k in range(first, stop):
                if right == stop or (left < middle and not x[int(source[right])] < x[int(source[left])]):
                    target[k], left = source[left], left + 1
                else:
                    target[k], right = source[right], right + 1
        source, target, width = target, source, 2 * width
    return source


@routine(FORWARD)
def sort(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    order = _sort_order(x, work, n)
    for i in range(n):
        y[i] = x[int(order[i])]
    return 0.0


@routine(ADJOINT)
def sort_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    order = _sort_order(x, work, n)
    for i in range(n):
        x_bar[int(order[i])] += y_bar[i]
    return 0.0


@routine(FORWARD)
def cumsum(x: Pointer, y: Pointer, work: Pointer, n: int, m: int) -> float:
    total = 0.0
    for i in range(n):
        total += x[i]
        y[i] = total
    return 0.0


@routine(ADJOINT)
def cumsum_adjoint(x: Pointer, y: Pointer, y_bar: Pointer, x_bar: Pointer, work: Pointer, n: int, m: int) -> float:
    total = 0.0
    for i in range(n - 1, -1, -1):
        total += y_bar[i]
        x_bar[i] += total
    return 0.0
