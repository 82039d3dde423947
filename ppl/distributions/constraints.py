"""What a parameter must satisfy, and the supports that families share."""

from collections.abc import Callable, Iterator

from ppl.graph.code import Loop
from ppl.graph.distribution import Condition, Support
from ppl.graph.expr import ONE, ZERO, Expr, Kind
from ppl.graph.functions import spd_logdet
from ppl.graph.scalar import INF, finite, floor, sum_over
from ppl.graph.tensor import Tensor

Constraint = Callable[[str, Tensor], Iterator[Condition]]
SUM_TOLERANCE = 1e-5

POSITIVE = Support(ZERO)
STRICTLY_POSITIVE = Support(ZERO, excludes_lower=True)
UNIT = Support(ZERO, ONE)
COUNTS = Support(ZERO, integer=True)


def _each(wanted: str, *tests: Callable[[Expr], Expr], finite_data: bool = True) -> Constraint:
    def constraint(what: str, value: Tensor) -> Iterator[Condition]:
        # A latent that overflows makes the density NaN, which counts as zero; only data need this test.
        for test in (*tests, *[finite] * (finite_data and value.body.static)):
            yield Condition(value.loops, test(value.body), f"{what} must be {wanted}, but it is {{}}", (value.body,))

    return constraint


def _whole(x: Expr) -> Expr:
    return floor(x).eq(x) if x.kind is Kind.REAL else ONE.eq(1)


real = _each("finite")
log_weight = _each("below infinity", lambda x: x < INF if x.static else ONE.eq(1), finite_data=False)
positive = _each("positive and finite", lambda x: x > 0)
nonnegative = _each("zero or more", lambda x: x >= 0)
probability = _each("between 0 and 1", lambda x: x >= 0, lambda x: x <= 1)
chance = _each("above 0 and at most 1", lambda x: x > 0, lambda x: x <= 1)
integer = _each("a whole number", _whole)
whole_or_infinite = _each("a whole number", _whole, finite_data=False)
count = _each("a whole number, zero or more", _whole, lambda x: x >= 0)


def is_whole_simplex(value: Tensor) -> bool:
    """Whether this is a row of a latent that sums to one by construction."""
    e = value.body
    if e.op != "load" or not e.attr.simplex or e.args[-1] is not value.axes[0]:
        return False
    return value.shape[0].high == e.attr.shape[-1] and all(value.axes[0] not in i.free for i in e.args[:-1])


def sums_to_one(what: str, value: Tensor) -> Condition:
    total = sum_over(value.shape[0], value.at)
    hint = f"{what} must sum to 1, but the sum is {{}}"
    return Condition((), abs(total - 1) <= SUM_TOLERANCE, hint, (total,), structural=True)


def simplex(what: str, value: Tensor) -> Iterator[Condition]:
    yield from nonnegative(what, value)
    if not (is_whole_simplex(value) and value.shape[0].known):
        yield sums_to_one(what, value)


def increasing(what: str, value: Tensor) -> Iterator[Condition]:
    j = Loop.over(value.shape[0], 1, "j")
    before, after = value.at(j.var - 1), value.at(j.var)
    yield Condition(
        (j,), before <= after, f"{what} must be in increasing order, but {{}} comes before {{}}", (before, after)
    )


def positive_definite(what: str, value: Tensor) -> Iterator[Condition]:
    yield Condition((), spd_logdet(value) > -INF, f"{what} must be symmetric and positive definite")


def lower_triangular(what: str, value: Tensor) -> Iterator[Condition]:
    i, j = value.axes
    message = f"{what} must be lower triangular, but it has {{}} above the diagonal"
    yield Condition(value.loops, (j <= i) | value.body.eq(0), message, (value.body,), structural=True)
    yield from positive(f"the diagonal of {what}", Tensor.build(value.shape[:1], lambda k: value.at(k, k)))
