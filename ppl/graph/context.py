"""The scope in which expressions are being built, and the checks that they need."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppl.errors import Error, Span
from ppl.graph.code import Loop, Scope, is_static, possible
from ppl.graph.evaluate import Instances
from ppl.graph.expr import TRUE, Array, Expr, Operand, const


@dataclass(frozen=True, eq=False)
class Check:
    """A condition whose breach is the user's mistake. `message` has a `{}` for each of `values`."""

    scope: Scope
    condition: Expr
    message: str
    values: tuple[Expr, ...]
    span: Span | None
    hint: str | None = None

    @property
    def static(self) -> bool:
        return self.condition.static and is_static(self.scope)

    def holds_regardless(self) -> bool:
        """Whether a condition on data holds whichever way the latents steer."""
        return self.condition.static and bool(Instances(possible(self.scope))(self.condition).all())

    def verify(self, memory: dict[Array, Any] | None = None) -> None:
        instances = Instances(self.scope, memory)
        holds = instances(self.condition)
        if not holds.all():
            at = instances.one(int(np.argmin(holds)))
            # A condition can fail whatever the latents are, and so before they have values.
            shown = [show_number(at(v)) if v.static or memory else _show_range(v) for v in self.values]
            raise Error(self.message.format(*shown), self.span, self.hint)


@dataclass
class Context:
    scope: Scope = ()
    span: Span | None = None
    statements: list[Any] = field(default_factory=list)  # a check that depends on latents joins them, to run later

    @contextmanager
    def inside(self, *frames: Loop | Expr) -> Iterator[None]:
        outer = self.scope
        self.scope = outer + tuple(frame for frame in frames if frame is not TRUE)
        try:
            yield
        finally:
            self.scope = outer

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def pair(self, a: Expr, b: Expr) -> None:
        """Hear that two axes, of these extents, go together element by element."""

    def submit(self, check: Check) -> None:
        if check.condition is TRUE:
            return
        if check.static:
            check.verify()
        elif not check.holds_regardless():
            self.statements.append(check)


_current: ContextVar[Context] = ContextVar("context")


def current() -> Context:
    return _current.get(None) or Context()


def check(condition: Expr, frames: Scope, message: str, *values: Operand, hint: str | None = None) -> None:
    """Require `condition` in the current scope, extended by `frames`."""
    here = current()
    here.submit(Check(here.scope + frames, condition, message, tuple(map(const, values)), here.span, hint))


def _show_range(e: Expr) -> str:
    low, high = (show_number(round(end, 12) + 0.0 if abs(end) <= 1 else end) for end in e.bounds)
    return low if low == high else f"any value from {low} to {high}"


def show_number(value: Any) -> str:
    return f"{float(value):.10g}"
