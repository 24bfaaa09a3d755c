"""What each rewrite in `stiefax.cpu` gains on its best case: the time without it over that with."""

import contextlib
import functools
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import stiefax as sx
from stiefax import _tuning
from stiefax.tracing import compiling, programs

from . import cases
from .timing import Effort, clock, ratios, repeated


def _solve(case, **options):
    start = case.starts(1)[0]
    atol, start = case.tolerance(start), jnp.asarray(start)
    return lambda: sx.minimize(case.cost, start, case.args, atol=atol, **options)


def _batch(case, count, **options):
    starts = jnp.asarray(case.starts(count))
    return lambda: sx.multistart(case.cost, starts, case.args, atol=1e-5, **options)


def _version(name):
    return lambda: mock.patch.dict(_tuning.tuned_versions(), {name: None})


def _part(target, replacement):
    return lambda: mock.patch(f"stiefax.cpu.{target}", replacement)


def _rewrites() -> dict:
    """Return, for each rewrite, the way to switch it off, and its case with a description."""
    small, tiny = cases.brockett(50, 5), cases.diagonal(4, 2)
    long = {"rtol": 0, "method": sx.SteepestDescent(retraction=sx.Polar())}
    slow = "50×5, steepest descent", _solve(small, **long)
    many = "100,000 starts at 4×2", _batch(tiny, 100_000)
    ring = "the same, `LBFGS()`", _batch(tiny, 100_000, method=sx.LBFGS())
    tall = "kohn_sham 2000×20", _solve(cases.kohn_sham(2000, 20))
    large = cases.brockett(1000, 10)
    built_in = cases.built_in(1000, 10)
    return {
        "jitted": (_version("jitted"), *slow),
        "kernels": (_part("options.suits_kernels", lambda _: False), *slow),
        "products": (_part("products._is_tiled", lambda _: False), *slow),
        "run_loop": (_version("run_loop"), *tall),
        "sums": (_version("sums"), "procrustes 20000×10", _solve(cases.procrustes(20000, 10))),
        "run_jaxpr": (_version("run_jaxpr"), "brockett 1000×10, plain", _solve(large)),
        "hermitian_product": (
            _version("hermitian_product"),
            "the same, built in",
            _solve(built_in),
        ),
        "side_by_side": (_version("side_by_side"), *many),
        "refill": (_part("lanes.TRIALS", "nothing"), *many),
        "matmul": (_version("matmul"), *many),
        "replace_row": (_version("replace_row"), *ring),
        "inverse": (_version("inverse"), *ring),
    }


def _times(work, switch, rounds: int) -> list[float]:
    jax.clear_caches()
    compiling._compiled.cache_clear()
    programs._programs.clear()
    with switch():
        work()
        return [float(np.mean(repeated(lambda: clock(work)[0]))) for _ in range(rounds)]


def gains(effort: Effort) -> dict:
    rows = {}
    for name, (switch, case, work) in list(_rewrites().items())[: 1 if effort.toy else None]:
        run = functools.partial(_times, work, rounds=effort.rounds)
        rows[name] = {"case": case, "gain": ratios(run(switch), run(contextlib.nullcontext))}
        print("rewrites:", name, rows[name], file=sys.stderr)
    return rows
