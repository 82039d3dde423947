"""nutpie on PyMC's models, with its diagonal or its low-rank metric."""

from __future__ import annotations

from typing import Any

import numpy as np
import nutpie
import pymc as pm

from benchmarks.measure import Chain, side_by_side, timed
from benchmarks.peers.exchange import DRAWS, WARMUP, Request


def eight_schools(y: Any, sigma: Any) -> None:
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=len(y))
    pm.Normal("y", pm.Deterministic("theta", theta), sigma, observed=y)


def radon(J: Any, county: Any, x: Any, y: Any) -> None:
    a = pm.Deterministic("a", pm.Normal("mu", 0, 10) + pm.HalfNormal("sd_county", 1) * pm.Normal("z", shape=int(J)))
    pm.Normal("y", a[county] + pm.Normal("b", 0, 10) * x, pm.HalfNormal("sigma", 1), observed=y)


def wells(X: Any, y: Any) -> None:
    linear = pm.math.dot(np.asfortranarray(X), pm.Flat("b", shape=X.shape[1]))
    pm.Bernoulli("y", logit_p=pm.Flat("a") + linear, observed=y)


def diamonds(X: Any, y: Any) -> None:
    linear = pm.math.dot(np.asfortranarray(X), pm.Normal("b", shape=X.shape[1]))
    sigma = pm.HalfStudentT("sigma", nu=3, sigma=10)
    pm.Normal("y", pm.StudentT("a", nu=3, mu=8, sigma=10) + linear, sigma, observed=y)


def main() -> None:
    request = Request()
    with pm.Model() as model:
        globals()[request.workload](**request.data)
    compiled = nutpie.compile_pymc_model(model)
    adaptation = "low_rank" if request.peer == "nutpie-lowrank" else "diag"
    options = {"chains": 1, "cores": 1, "progress_bar": False, "adaptation": adaptation, "return_raw_trace": True}
    nutpie.sample(compiled, tune=10, draws=1, seed=0, **options)  # so that nothing compiles on the clock

    def chain(seed: int) -> Chain:
        trace, seconds = timed(lambda: nutpie.sample(compiled, tune=WARMUP, draws=DRAWS, seed=seed, **options))
        table = trace.get_arrow_trace()[0][0]
        return Chain(side_by_side([table.column(name).to_pylist()[WARMUP:] for name in request.names]), seconds)

    request.answer(chain)


if __name__ == "__main__":
    main()
