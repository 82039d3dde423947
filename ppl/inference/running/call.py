"""One call of `infer`, kept so that it can be replayed: to extend its run, or to set it up on another machine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from ppl.errors import warn
from ppl.inference.posterior import bound_data, check_kept, inputs_of
from ppl.inference.program import Program
from ppl.inference.settings import Settings, seed_sequence
from ppl.results.posterior import Posterior
from ppl.runtime.blas import one_thread

if TYPE_CHECKING:
    from ppl.inference.running.checkpoint import Checkpoint
    from ppl.inference.running.runner import Runner


class Prepared(BaseException):
    """Leaves a method at the point where its work is set up, and carries that work out."""


def portable(program: Program) -> tuple[Any, ...]:
    """The arguments that bind this program again in another process."""
    inputs, given = inputs_of(program), program.source_data
    bound = bound_data(inputs, program.graph.labels)
    data = {name: values for name, values in bound.items() if name in given or name in inputs.observed}
    return program.model, data, program.options


@dataclass
class Call:
    function: Callable[..., Posterior]
    programs: list[Program]
    several: bool  # the function takes the list
    settings: Settings
    arguments: tuple[Any, ...]
    options: Mapping[str, Any]
    executor: Any = None
    checkpoint: Checkpoint | None = None
    runners: list[Runner] = field(default_factory=list)  # the chains, once they have run
    goal: int = 0  # the draws that they were to reach
    notes: list[str] = field(default_factory=list)  # on what befell them
    preparing: bool = False
    spread_out: bool = False  # the executor has been used

    def _invoke(self) -> Posterior:
        settings = replace(self.settings, seed=seed_sequence(self.settings.seed), call=self)
        target = self.programs if self.several else self.programs[0]
        with one_thread():
            return self.function(target, settings, *self.arguments, **self.options)

    def run(self) -> Posterior:
        keep = self.settings.keep
        if keep is not None and not self.several:
            check_kept(keep, self.programs[0].graph.outputs)
        post = self._invoke()
        if keep is not None:
            check_kept(keep, post)
            post._variables = {name: variable for name, variable in post._variables.items() if name in keep}
        if self.executor is not None and not self.spread_out:
            warn(f"{self.settings.method} had nothing to spread over the executor, so it ran in this process.")
        of_models = [message for program in self.programs for message in program.graph.warnings]
        post.warnings[:0] = [message for message in dict.fromkeys(of_models) if message not in post.warnings]
        post._call = self
        return post

    def prepare(self) -> tuple[Any, ...] | None:
        """Run the method only until it hands its work over. None if it has none to hand over."""
        try:
            replace(self, settings=replace(self.settings, progress=False), preparing=True)._invoke()
        except Prepared as prepared:
            return prepared.args
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        programs = [portable(program) for program in self.programs]
        return _rebuilt, (self.function, programs, self.several, self.settings, self.arguments, self.options)


def _rebuilt(function: Any, programs: list[tuple[Any, ...]], *others: Any) -> Call:
    return Call(function, [Program(*parts) for parts in programs], *others)
