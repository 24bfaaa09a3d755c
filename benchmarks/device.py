"""JAX's default device beside the CPU. It needs no peer, and checks every answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import stiefax as sx

from . import cases
from .tables import Table, duration, spread
from .timing import Effort, alternate, clock, ratios, repeated, summary


def _starts(shape: tuple[int, int], count: int, basins: bool):
    case = cases.diagonal(*shape)
    a, mu = (np.asarray(x, "float32") for x in case.args)
    starts, least = (
        jnp.asarray(case.starts(count), "float32"),
        np.sort(a.ravel())[: shape[1]] @ np.sort(mu.ravel())[::-1],
    )
    args = jnp.asarray(a), jnp.asarray(mu)

    def run():
        if basins:
            return sx.map_basins(case.cost, starts, args, symmetry="signs", jit=True).result
        return sx.multistart(case.cost, starts, args, jit=True)

    def is_right(result) -> bool:
        is_least = np.isclose(result.value, least, rtol=1e-3) & np.asarray(result.converged)
        return is_least.mean() > 0.99 and np.max(np.asarray(result.feasibility)) < 1e-4

    return run, is_right


def _training(shape: tuple[int, ...]):
    U, target = sx.random_point(jax.random.key(0), (2, *shape), "float32")
    optimizer = sx.optim.adam(1e-2)

    @jax.jit
    def step(U, state):
        updates, state = optimizer.update(U - target, state, U)
        return optax.apply_updates(U, updates), state

    def run():
        return functools.reduce(lambda x, _: step(*x), range(20), (U, optimizer.init(U)))[0]

    def is_right(V) -> bool:
        error = sx.feasibility(V) / np.sqrt(V.size / shape[-2])
        return error < 1e-4 and jnp.linalg.norm(V - target) < 0.95 * jnp.linalg.norm(U - target)

    return run, is_right


def _contender(device, make):
    with jax.default_device(device):
        run, is_right = make()

    def timed() -> float | None:
        with jax.default_device(device):
            runs = repeated(lambda: clock(run))
            return float(np.mean([x for x, _ in runs])) if is_right(runs[-1][1]) else None

    return timed


def against_the_cpu(effort: Effort) -> Table:
    """All in float32, which is what accelerators are made for."""
    many, few = (200, 50) if effort.toy else (100_000, 2000)
    work = {
        f"`multistart`, {many:,} starts at 4×2": lambda: _starts((4, 2), many, False),
        f"`multistart`, {few:,} starts at 100×8": lambda: _starts((100, 8), few, False),
        f"`map_basins`, {many:,} starts at 4×2": lambda: _starts((4, 2), many, True),
        "20 Adam steps at 1024×64": lambda: _training((1024, 64)),
        "20 Adam steps at 256×32×32": lambda: _training((256, 32, 32)),
    }
    devices = {"default": jax.devices()[0], "cpu": jax.devices("cpu")[0]}
    table = Table(
        ["work", "answers", "first call", f"on {devices['default'].device_kind}", "the CPU takes"]
    )
    with jax.enable_x64(False):
        for name, make in effort.some(work):
            field = {key: _contender(device, make) for key, device in devices.items()}
            first, _ = clock(field["default"])
            field["cpu"]()
            ours, theirs = alternate(field, effort.rounds).values()
            if None in ours + theirs:
                table.add(name, "WRONG", "–", "–", "–")
            else:
                table.add(
                    name,
                    "right",
                    duration([first]),
                    duration(summary(ours)),
                    spread(ratios(theirs, ours)),
                )
            table.aim(f"{name}, right answers", float(None not in ours + theirs), 1)
    return table
