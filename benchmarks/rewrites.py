"""What each rewrite in `stiefax.cpu` gains on its best case: the time without it over that with."""

import contextlib
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stiefax as sx
from stiefax import _tuning

from . import cases
from .tables import Table, least, spread
from .timing import Effort, clock, forget, ratios, repeated


def _solve(case, **options):
    start = case.starts(1)[0]
    atol, start = case.tolerance(start), jnp.asarray(start)
    return lambda: sx.minimize(case.cost, start, case.args, atol=atol, **options)


def _batch(case, count, **options):
    starts = jnp.asarray(case.starts(count))
    return lambda: sx.multistart(case.cost, starts, case.args, atol=1e-5, **options)


def _step(shape, leaves=1):
    """Return a step of Adam. It is compiled at its first call."""
    optimizer = sx.optim.adam(1e-3)
    params = [jnp.asarray(cases.haar(np.random.default_rng(0), shape), "float32")] * leaves
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    return lambda: update(params, state, params)


def _sum(count):
    A, start = np.random.default_rng(0).normal(size=(count, 8, 8)), np.eye(8, 3)
    return lambda: sx.minimize(
        lambda U: sum(jnp.sum((U.T @ X @ U) ** 2) for X in A), start, atol=1e-3
    )


def _first(work):
    return lambda: (forget(), work())


def _version(*names):
    return lambda: mock.patch.dict(_tuning.tuned_versions(), dict.fromkeys(names))


def _part(target, replacement):
    return lambda: mock.patch(f"stiefax.cpu.{target}", replacement)


def _rewrites() -> dict:
    """Return, for each rewrite, the way to switch it off, and its case with a description."""
    small, tiny = cases.brockett(50, 5), cases.diagonal(4, 2)
    long = {"rtol": 0, "method": sx.SteepestDescent(retraction=sx.Polar())}
    slow = "50×5, steepest descent", _solve(small, **long)
    many = "100,000 starts at 4×2", _batch(tiny, 100_000)
    ring = "100,000 starts at 4×2, `LBFGS()`", _batch(tiny, 100_000, method=sx.LBFGS())
    tall = "kohn_sham 2000×20", _solve(cases.kohn_sham(2000, 20))
    large = cases.brockett(1000, 10)
    built_in = cases.built_in(1000, 10)
    paper = (
        "100,000 starts at 4×2, paper's method",
        _batch(tiny, 100_000, method=sx.SteepestDescent()),
    )
    rotations = "Adam, 20000×3×3", _step((20000, 3, 3))
    return {
        "`options`": (_version("jitted"), *slow),
        "`kernels`": (_part("options.suits_kernels", lambda _: False), *slow),
        "`products`": (_part("products._is_tiled", lambda _: False), *slow),
        "`rows`": (_version("run_loop", "run_transposed"), *tall),
        "`thin`": (_version("run_jaxpr"), "brockett 1000×10", _solve(large)),
        "`rolling`": (
            _part("thin.is_long", lambda _: False),
            "first call, a sum of 60",
            _first(_sum(60)),
        ),
        "`lanes`": (_version("side_by_side", "lane_depth"), *many),
        "`refill`": (_part("lanes.TRIALS", "nothing"), *paper),
        "`pivots`": (_version("partial_pivots", "take_rows", "put_rows"), *paper),
        "`operations.replace_row`": (_version("replace_row"), *ring),
        "`operations.inverse`": (_version("inverse"), *ring),
        "`operations.matmul`": (_version("matmul"), *rotations),
        "`operations.resolvent`": (_version("resolvent"), *rotations),
        "`operations.sums`": (
            _version("sums"),
            "procrustes 20000×10",
            _solve(cases.procrustes(20000, 10)),
        ),
        "`operations.hermitian_product`": (
            _version("hermitian_product"),
            "`costs.brockett` 1000×10",
            _solve(built_in),
        ),
        "`operations.unstacked`": (
            _version("unstacked"),
            "first Adam step, 48 leaves",
            _first(_step((128, 128), 48)),
        ),
    }


def _times(work, switch, rounds: int) -> list[float]:
    """The two sides cannot alternate, as each needs its own compilation."""
    forget()
    with switch():
        work()
        return [float(np.mean(repeated(lambda: clock(work)[0]))) for _ in range(rounds)]


def gains(effort: Effort) -> Table:
    table = Table(["rewrite", "case", "time without it"])
    run = functools.cache(functools.partial(_times, rounds=effort.rounds))
    for name, (switch, case, work) in effort.some(_rewrites()):
        gain = ratios(run(work, switch), run(work, contextlib.nullcontext))
        table.add(name, case, spread(gain))
        table.aim(name, least(gain), 1.3)
    return table
