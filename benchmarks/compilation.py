"""The time to trace and compile a solver or a training step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import stiefax as sx

from . import cases
from .tables import Table, duration, least, spread
from .timing import Effort, alternate, clock, forget, ratios, summary


def _solve(count: int = 0, **options):
    case = cases.diagonal(20, 3)
    starts = case.starts(count or 1)
    if count:
        return lambda: sx.map_basins(case.cost, starts, case.args).values
    return lambda: sx.minimize(case.cost, starts[0], case.args, jit=True, **options)


def _training(optimizer, depth: int):
    """Compile a training step on a chain of layers of 128×128."""
    params = [jax.ShapeDtypeStruct((128, 128), "float32")] * depth

    def loss(params, x):
        return jnp.sum(functools.reduce(lambda x, W: jnp.tanh(x @ W), params, x) ** 2)

    def step(params, state, x):
        updates, state = optimizer.update(jax.grad(loss)(params, x), state, params)
        return optax.apply_updates(params, updates), state

    inputs = params, jax.eval_shape(optimizer.init, params), params[0]
    return lambda: jax.jit(step).lower(*inputs).compile().as_text


def _afresh(work) -> float:
    forget()
    return clock(work)[0]


def compile_times(effort: Effort) -> Table:
    bases = {
        "`optax.adam`": _training(optax.adam(1e-3), 2 if effort.toy else 48),
        "`minimize`, 20×3": _solve(),
    }
    # The work, what it is compared with, and the most that it should take over that.
    work = {
        "a training step with 48 leaves of 128×128": (
            _training(sx.optim.adam(1e-3), 2 if effort.toy else 48),
            "`optax.adam`",
            2.5,
        ),
        "`minimize` with `atol` alone": (_solve(atol=1e-6), "`minimize`, 20×3", np.inf),
        "`minimize` with an `L1` term": (
            _solve(terms=[sx.terms.L1(0.1)]),
            "`minimize`, 20×3",
            np.inf,
        ),
        "`map_basins`, 2,000 starts": (_solve(2000), "`minimize`, 20×3", 3),
    }
    chosen = dict(effort.some(work))
    field = {name: bases[name] for _, name, _ in chosen.values()} | {
        k: x[0] for k, x in chosen.items()
    }
    times = alternate({k: functools.partial(_afresh, x) for k, x in field.items()}, effort.rounds)
    table = Table(["work", "first call", "compared with", "which takes", "ratio"])
    for name, (_, base, limit) in chosen.items():
        ratio = ratios(times[name], times[base])
        table.add(
            name,
            duration(summary(times[name])),
            base,
            duration(summary(times[base])),
            spread(ratio),
        )
        table.aim(name, least(ratio), most=limit)
    return table
