"""Many starts against a loop over the fastest peer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import stiefax as sx

from . import cases, contenders
from .single import fastest_setting, timed
from .tables import Table, duration, least, spread
from .timing import Effort, alternate, clock, ratios, summary

# The shape, the number of starts, and the targets of the first three calls.
WORK = {
    "100,000 starts at 4×2": ((4, 2), 100_000, 150, 268, 86),
    "2,000 starts at 20×4": ((20, 4), 2000, 31, 50, 3.8),
}
ALONE = "`multistart` with `atol`"
PEER_STARTS = 300  # a loop costs the same for each start, so it gets only the first few


def against_a_loop(effort: Effort) -> Table:
    table = Table(["work", "call", "method", "per start", "loop over smopt"])
    for name, (shape, count, *targets) in effort.some(WORK):
        case = cases.diagonal(*shape)
        starts = case.starts(20 if effort.toy else count)
        atol = np.array([case.tolerance(U) for U in starts])

        def one(U, atol, case=case):
            return sx.minimize(case.cost, U, case.args, atol=atol)

        calls = {
            "`multistart`": lambda U, _, case=case: sx.multistart(
                case.cost, U, case.args, jit=True
            ),
            ALONE: lambda U, atol, case=case: sx.multistart(
                case.cost, U, case.args, atol=atol, jit=True
            ),
            "`map_basins`": lambda U, _, case=case: (
                sx.map_basins(case.cost, U, case.args, jit=True).result
            ),
            "`jit(vmap(minimize))` with `atol`": jax.jit(jax.vmap(one)),
        }
        field = {
            key: functools.partial(_per_start, case, call, jnp.asarray(starts), atol)
            for key, call in calls.items()
        }
        alternate(field, 1)  # compile
        setting = fastest_setting(contenders.smopt, case, starts[:20])[1]
        field["smopt"] = timed(case, starts[:PEER_STARTS], *setting)
        times = alternate(field, effort.rounds)
        for key, target in zip(calls, [*targets, None], strict=True):
            lead = ratios(times["smopt"], times[key])
            method = "paper's" if "basins" in key else "default"
            table.add(name, key, method, duration(summary(times[key])), spread(lead))
            if target:
                table.aim(f"{name}, {key}", least(lead), target)
        table.aim(f"{name}, {key}", least(ratios(times[key], times[ALONE])), most=8)
    return table


def _per_start(case: cases.Case, call, starts, atol: np.ndarray) -> float | None:
    seconds, result = clock(lambda: call(starts, atol))
    U, (a, mu) = np.asarray(result.point), map(np.asarray, case.args)
    gradient = 2 * a * U * mu
    embedded = gradient - U @ (U.mT @ gradient + gradient.mT @ U) / 2
    solved = (
        (np.linalg.norm(embedded, axis=(1, 2)) <= atol * (1 + 1e-6)).all()
        and np.abs(U.mT @ U - np.eye(U.shape[2])).max() <= 1e-10
        and (np.sum(U * gradient - 2 * a * mu * np.square(starts), axis=(1, 2)) < 0).all()
    )
    return seconds / len(U) if solved else None
