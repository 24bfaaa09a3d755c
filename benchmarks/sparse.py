"""Compressed modes, a sparse problem with published values, beside smopt's `slpg`."""

import functools

import jax.numpy as jnp
import numpy as np

import stiefax as sx

from .cases import haar
from .tables import Table, duration, spread
from .timing import Effort, alternate, clock, ratios, summary

# The weight, and ManPG's mean value in the tables of the ManPQN paper.
WORK = {
    (64, 4): (0.1, 1.424),
    (128, 4): (0.1, 1.885),
    (256, 4): (0.1, 2.489),
    (128, 8): (0.15, 5.214),
}
RESIDUAL, STARTS = 1e-6, 6


def roughness(U, h):
    return jnp.sum((jnp.roll(U, -1, 0) - U) ** 2) / (2 * h * h)


def _in_numpy(U: np.ndarray) -> tuple[float, np.ndarray]:
    D, h = np.roll(U, -1, 0) - U, 50 / len(U)
    return float(np.vdot(D, D)) / (2 * h * h), (np.roll(D, 1, 0) - D) / (h * h)


def _ours(U: np.ndarray, weight: float):
    return sx.minimize(
        roughness, U, 50 / len(U), terms=[sx.terms.L1(weight)], atol=RESIDUAL, jit=True
    ).point


def _theirs(U: np.ndarray, weight: float):
    import smopt

    prox = functools.partial(smopt.prox_l1, gamma=weight)
    options = {"xinit": U, "maxit": 30_000, "prox": prox, "gtol": RESIDUAL, "verbosity": 0}
    return smopt.slpg(_in_numpy, smopt.Stiefel(*U.shape), **options)[0]


def _values(points: list, weight: float) -> np.ndarray:
    assert max(map(sx.feasibility, points)) < 1e-10
    return np.array([_in_numpy(np.asarray(U))[0] + weight * np.abs(U).sum() for U in points])


def _mean_time(solve, starts: np.ndarray, weight: float) -> float:
    return clock(lambda: [solve(U, weight) for U in starts])[0] / len(starts)


def compressed_modes(effort: Effort) -> Table:
    """Only the starts count on which smopt comes within 1% of the published value."""
    header = [
        "n×p",
        "published",
        "our best",
        "smopt's best",
        "our zeros",
        "stiefax",
        "smopt",
        "its failures",
    ]
    table = Table(header)
    for shape, (weight, published) in effort.some(WORK):
        starts, name = haar(np.random.default_rng(0), (STARTS, *shape)), "×".join(map(str, shape))
        ends = [[solve(U, weight) for U in starts] for solve in (_ours, _theirs)]
        ours, theirs = (_values(x, weight) for x in ends)
        fair = starts[theirs < 1.01 * published]
        field = {f: functools.partial(_mean_time, f, fair, weight) for f in (_ours, _theirs)}
        times = alternate(field, effort.rounds)
        lead, zeros = ratios(times[_theirs], times[_ours]), np.mean(np.array(ends[0]) == 0)
        cells = (
            f"{ours.min():.5f}",
            f"{theirs.min():.5f}",
            f"{zeros:.0%}",
            duration(summary(times[_ours])),
        )
        table.add(name, published, *cells, spread(lead), f"{STARTS - len(fair)} of {STARTS}")
        table.aim(name, lead[0], 5)
        table.aim(f"{name}, value above smopt's", max(ours.min() - theirs.min(), 0), most=1e-9)
    return table
