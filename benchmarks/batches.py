"""Many starts: `multistart` against a loop over the fastest peer."""

import functools

import jax.numpy as jnp
import numpy as np

import stiefax as sx

from . import cases, contenders
from .single import METHODS, fastest_setting, timed
from .timing import Effort, alternate, clock, ratios, summary

# The shape, the number of starts, and the target.
WORK = {
    "100,000 starts, diagonal 4×2": ((4, 2), 100_000, 300),
    "2,000 starts, diagonal 20×4": ((20, 4), 2000, 12),
}
PEER_STARTS = 300  # a loop costs the same for each start, so it gets only the first few


def against_a_loop(effort: Effort) -> dict:
    rows = {}
    for name, (shape, count, target) in list(WORK.items())[: 1 if effort.toy else None]:
        case = cases.diagonal(*shape)
        starts = case.starts(20 if effort.toy else count)
        atol = np.array([case.tolerance(U) for U in starts])
        methods = {"default": None} if effort.toy else METHODS
        field = {
            key: functools.partial(_per_start, case, jnp.asarray(starts), atol, method)
            for key, method in methods.items()
        }
        alternate(field, 1)  # compile
        if best := fastest_setting(contenders.smopt, case, starts[:20]):
            field["smopt"] = timed(case, starts[:PEER_STARTS], *best[1])
        times = alternate(field, effort.rounds)
        rows[name] = {
            "seconds": summary(times["default"]),
            "ratios": {key: ratios(value, times["default"]) for key, value in times.items()},
            "target": target,
        }
    return rows


def _per_start(case: cases.Case, starts, atol: np.ndarray, method) -> float | None:
    seconds, result = clock(
        lambda: sx.multistart(case.cost, starts, case.args, method=method, atol=atol)
    )
    U, (a, mu) = np.asarray(result.point), map(np.asarray, case.args)
    gradient = 2 * a * U * mu
    embedded = gradient - U @ (U.mT @ gradient + gradient.mT @ U) / 2
    solved = (
        (np.linalg.norm(embedded, axis=(1, 2)) <= atol * (1 + 1e-6)).all()
        and np.abs(U.mT @ U - np.eye(U.shape[2])).max() <= 1e-10
        and (np.sum(U * gradient - 2 * a * mu * np.square(starts), axis=(1, 2)) < 0).all()
    )
    return seconds / len(U) if solved else None
