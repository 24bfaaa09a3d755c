"""What each rewrite in `stiefax.cpu` gains on its best case: the time without it over that with."""

import contextlib
import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import stiefax as sx
from stiefax import _tuning, cpu

from . import cases
from .tables import Table, least, spread
from .timing import Effort, alternate, clock, forget, ratios, repeated


def _solve(case, **options):
    start = case.starts(1)[0]
    atol, start = case.tolerance(start), jnp.asarray(start)
    return lambda: sx.minimize(case.cost, start, case.args, atol=atol, jit=True, **options)


def _batch(case, count, **options):
    starts = jnp.asarray(case.starts(count))
    return lambda: sx.multistart(case.cost, starts, case.args, atol=1e-5, **options)


def _step(shape, leaves=1):
    """Return a step of Adam. It is compiled at its first call."""
    optimizer = sx.optim.adam(1e-3)
    rng = np.random.default_rng(0)
    arrays = cases.haar(rng, shape), rng.normal(size=shape)
    params, gradients = ([jnp.asarray(x, "float32")] * leaves for x in arrays)
    state, update = optimizer.init(params), jax.jit(optimizer.update)
    return lambda: update(gradients, state, params)


def _graph(rows, degree):
    """Return 200 steps on a trace with a random sparse matrix."""
    rng = np.random.default_rng(0)
    W = sparse.random_array((rows, rows), density=degree / rows, format="csr", rng=rng)
    start, options = cases.haar(rng, (rows, 40)), {"rtol": 0, "max_steps": 200, "jit": True}
    return lambda: sx.minimize(lambda U, W: jnp.sum(U * (W @ U)), start, (W,), **options)


def _first(work):
    return lambda: (forget(), work())


def _version(*names):
    assert set(names) <= cpu.VERSIONS.keys(), names
    return lambda: mock.patch.dict(_tuning.tuned_versions(), dict.fromkeys(names))


def _part(target, replacement):
    return lambda: mock.patch(f"stiefax.cpu.{target}", replacement)


@functools.cache
def _rewrites() -> dict:
    """Return, for each rewrite, the way to switch it off, and its case with a description."""
    small, tiny = cases.brockett(50, 5), cases.diagonal(4, 2)
    long = {"rtol": 0, "method": sx.SteepestDescent(retraction=sx.Polar())}
    slow = "50×5, steepest descent", _solve(small, **long)
    many = "100,000 starts at 4×2", _batch(tiny, 100_000)
    wider = (
        "2,000 starts at 20×4, paper's method",
        _batch(cases.diagonal(20, 4), 2000, method=sx.SteepestDescent()),
    )
    tall = "brockett 1000×10", _solve(cases.brockett(1000, 10))
    built_in = cases.built_in(1000, 10)
    paper = (
        "100,000 starts at 4×2, paper's method",
        _batch(tiny, 100_000, method=sx.SteepestDescent()),
    )
    return {
        "`options`": (_version("jitted"), *slow),
        "`kernels`": (_part("options.suits_kernels", lambda _: False), *slow),
        "`products`": (_part("products._is_tiled", lambda _: False), *slow),
        "`costs`": (_part("costs._by_rows", lambda _: None), *tall),
        "`sparse`": (
            _version("sparse_product"),
            "800×40, 48 entries a row, as in G1",
            _graph(800, 48),
        ),
        "`lanes`": (_version("side_by_side", "lane_depth"), *many),
        "`refill`": (_part("lanes.INNER_LOOP", "nothing"), *paper),
        "`operations.partial_pivots`": (_version("partial_pivots"), *wider),
        "`operations.matrix_product`": (
            _version("matrix_product"),
            "Adam, 5000×4×4",
            _step((5000, 4, 4)),
        ),
        "`operations.sums`": (
            _version("sums"),
            "procrustes 50000×4",
            _solve(cases.procrustes(50000, 4)),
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


def _compile(name: str, without: bool) -> None:
    jax.config.update("jax_enable_x64", True)
    forget()
    switch, _, work = _rewrites()[name]
    with switch() if without else contextlib.nullcontext():
        work()


def _seconds(name: str, without: bool) -> float:
    switch, _, work = _rewrites()[name]
    with switch() if without else contextlib.nullcontext():
        return float(np.mean(repeated(lambda: clock(work)[0])))


def gains(effort: Effort) -> Table:
    """Each side has a process of its own, so that they can alternate and stay compiled."""
    table = Table(["rewrite", "case", "time without it"])
    spawn = multiprocessing.get_context("spawn")
    for switch, _, _ in _rewrites().values():  # so that a toy run fails on any name that is gone
        with switch():
            pass
    with ProcessPoolExecutor(1, spawn) as tuned, ProcessPoolExecutor(1, spawn) as untuned:
        pools = tuned, untuned

        def seconds(name: str, without: bool) -> float:
            return pools[without].submit(_seconds, name, without).result()

        for name, (_, case, _) in effort.some(_rewrites()):
            jobs = [pools[without].submit(_compile, name, without) for without in (False, True)]
            for job in jobs:
                job.result()
            sides = {
                without: functools.partial(seconds, name, without) for without in (False, True)
            }
            times = alternate(sides, effort.rounds)
            gain = ratios(times[True], times[False])
            table.add(name, case, spread(gain))
            table.aim(name, least(gain), 1.3)
    return table
