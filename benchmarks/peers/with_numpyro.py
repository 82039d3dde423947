"""NumPyro's NUTS in double precision, on the forms of the models that suit it best."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro import deterministic, sample
from numpyro import distributions as d
from numpyro.infer import MCMC, NUTS

from benchmarks.measure import CHAINS, Chain, side_by_side, timed
from benchmarks.peers.exchange import DRAWS, WARMUP, Request


def _flat(name: str, *shape: int, support: Any = d.constraints.real) -> Any:
    return sample(name, d.ImproperUniform(support, (), shape))


def _standard(name: str, count: int) -> Any:
    return sample(name, d.Normal().expand([count]))


def eight_schools(y: Any, sigma: Any) -> None:
    theta = sample("mu", d.Normal(0, 5)) + sample("tau", d.HalfCauchy(5)) * _standard("z", len(y))
    sample("y", d.Normal(deterministic("theta", theta), sigma), obs=y)


def garch11(y: Any, first_sd: Any) -> None:
    mu, base, shock = _flat("mu"), _flat("base", support=d.constraints.positive), sample("shock", d.Beta(1, 2))
    memory = deterministic("memory", sample("share", d.Uniform()) * (1 - shock))
    start, news = jnp.asarray(first_sd**2), base + shock * (y[:-1] - mu) ** 2
    later = jax.lax.scan(lambda variance, new: (new + memory * variance,) * 2, start, news)[1]
    sample("y", d.Normal(mu, jnp.sqrt(jnp.append(start, later))), obs=y)


def irt_2pl(y: Any) -> None:
    questions, people = y.shape
    sd = {name: sample(f"sd_{name}", d.HalfCauchy(2)) for name in ("ability", "slope", "level")}
    ability = sample("ability", d.Normal(0, sd["ability"]).expand([people]))
    slope = sample("slope", d.LogNormal(0, sd["slope"]).expand([questions]))
    level = sample("level", d.Normal(sample("mean_level", d.Normal(0, 5)), sd["level"]).expand([questions]))
    sample("y", d.Bernoulli(logits=slope[:, None] * (ability - level[:, None])), obs=y)


def radon(J: Any, county: Any, x: Any, y: Any) -> None:
    a = sample("mu", d.Normal(0, 10)) + sample("sd_county", d.HalfNormal(1)) * _standard("z", int(J))
    mean = deterministic("a", a)[county] + sample("b", d.Normal(0, 10)) * x
    sample("y", d.Normal(mean, sample("sigma", d.HalfNormal(1))), obs=y)


def wells(X: Any, y: Any) -> None:
    sample("y", d.Bernoulli(logits=_flat("a") + jnp.dot(X, _flat("b", X.shape[1]))), obs=y)


def race(kernel: NUTS, request: Request) -> None:
    """A chain is one scan, compiled ahead of time, so that no compiling is counted: NumPyro's best case."""

    def start(seed: int) -> Any:
        return jax.block_until_ready(kernel.init(jax.random.PRNGKey(seed), WARMUP, None, (), request.data))

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), request.data)
        return state, state.z

    example = start(0)
    run = jax.jit(lambda state: jax.lax.scan(step, state, length=WARMUP + DRAWS)[1]).lower(example).compile()
    constrain = jax.jit(jax.vmap(kernel.postprocess_fn((), request.data)))

    def chain(seed: int) -> Chain:
        state = start(seed)
        positions, seconds = timed(lambda: jax.block_until_ready(run(state)))
        values = constrain(positions)
        return Chain(side_by_side([values[name][WARMUP:] for name in request.names]), seconds)

    request.answer(chain)


def print_posterior(kernel: NUTS, request: Request) -> None:
    """As a user would."""
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(1), **request.data)
    mcmc.print_summary()


if __name__ == "__main__":
    numpyro.enable_x64()
    asked = Request()
    if asked.task != "race":
        numpyro.set_host_device_count(CHAINS)
    (race if asked.task == "race" else print_posterior)(NUTS(globals()[asked.workload]), asked)
