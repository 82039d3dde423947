"""Kernels that a user composes. `ppl.kernels` is their public face."""

from __future__ import annotations

from typing import Any

from ppl.errors import Error
from ppl.inference.kernels.base import as_kernel, whole_step
from ppl.inference.kernels.review import review
from ppl.inference.program import Program
from ppl.inference.running.driver import sample
from ppl.inference.settings import Settings
from ppl.results.posterior import Posterior


def run(program: Program, settings: Settings, kernel: Any, **options: Any) -> Posterior:
    for option in options:
        hint = "Give it to the kernel that it belongs to, as in ppl.kernels.nuts(target_accept=0.9)."
        raise Error(f"with a kernel as its method, infer has no option '{option}'", hint=hint)
    step = whole_step(program, as_kernel(kernel))
    post = sample(program, step, settings)
    review(post, program, step)
    return post
