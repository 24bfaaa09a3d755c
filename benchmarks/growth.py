"""How time and memory grow with the size of the work."""

import functools
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import stiefax as sx

from . import cases
from .tables import Table, duration, least, spread
from .timing import Effort, alternate, clock, in_new_process, ratios, summary

STEPS = 10


def _steps(n: int, p: int, method=None):
    case = cases.procrustes(n, p)
    start, options = jnp.asarray(case.starts(1)[0]), {"rtol": 0, "max_steps": STEPS}

    def contender():
        seconds, result = clock(
            lambda: sx.minimize(case.cost, start, case.args, method=method, jit=True, **options)
        )
        return seconds / int(result.evaluations)

    return contender


def _passes(n: int, p: int):
    """Add one array to another in place: the least that a step must do."""
    X = jnp.ones((n, p))
    run = jax.jit(lambda X, Y: jax.lax.fori_loop(0, STEPS, lambda _, X: X + Y, X), donate_argnums=0)
    return lambda: clock(functools.partial(run, jnp.copy(X).block_until_ready(), X))[0] / STEPS


def _starts(count: int):
    case = cases.diagonal(4, 2)
    starts = jnp.asarray(case.starts(count))
    return lambda: clock(lambda: sx.multistart(case.cost, starts, case.args))[0]


def _constraints(count: int):
    """Keep a unit vector out of so many small caps."""
    start, *centres = cases.haar(np.random.default_rng(0), (count + 1, 20, 1))[..., 0]
    terms, args = [sx.terms.AtMost(lambda u, C: C @ u - 0.5)], jnp.asarray(np.stack(centres))

    def contender():
        seconds, result = clock(
            lambda: sx.minimize(lambda u, C: u[0], start, args, terms=terms, jit=True)
        )
        return seconds / int(result.evaluations)

    return contender


def growth(effort: Effort) -> Table:
    paper = sx.SteepestDescent()
    # The work, its smaller and larger arguments, and the limit on the ratio.
    pairs = {
        "a step: 100,000×10 to 1,000,000×10": (_steps, (10**5, 10), (10**6, 10), 12),
        "the same, paper's method": (_steps, (10**5, 10, paper), (10**6, 10, paper), 12),
        "the same, one bare pass over the point": (_passes, (10**5, 10), (10**6, 10), None),
        "a run: 100,000 to 1,000,000 starts at 4×2": (_starts, (10**5,), (10**6,), 12),
        "an evaluation: 1,000 to 10,000 constraints": (_constraints, (1000,), (10**4,), 12),
    }
    if effort.toy:
        pairs = {"toy": (_steps, (20, 2, paper), (40, 2, paper), None)}
    table = Table(["change", "time before", "time after, over before"])
    for name, (work, small, large, limit) in pairs.items():
        small, large = work(*small), work(*large)
        small(), large()  # compile
        small, large = alternate({"small": small, "large": large}, effort.rounds).values()
        table.add(name, duration(summary(small)), spread(ratios(large, small)))
        if limit:
            table.aim(name, least(ratios(large, small)), most=limit)
    return table


def peak_bytes(work: str, size: int) -> int:
    """Do the work, check it, and return the most memory that this process has held."""
    if work == "basins":
        case = cases.diagonal(4, 2)
        starts = sx.random_point(jax.random.key(0), (size, 4, 2))
        assert len(sx.map_basins(case.cost, starts, case.args)) == 4
    elif work == "pencil":
        a, ones = np.minimum(np.arange(1.0, size + 1), 10)[:, None], np.ones(size)
        mark = sx.Generalized(scipy.sparse.diags([ones[1:], 4 * ones, ones[1:]], [-1, 0, 1]))
        start = sx.random_point(jax.random.key(0), (size, 3))
        assert sx.minimize(lambda U, a: jnp.sum(a * U * U), start, a, constrained=mark).converged
    else:
        d = jnp.linspace(1, 3, size)[:, None]
        start, B = (sx.random_point(jax.random.key(seed), (size, 8)) for seed in (0, 1))
        solve = functools.partial(sx.minimize, lambda U, d, B: jnp.sum((d * (U - B)) ** 2), start)
        if work == "paper":  # its chart needs very many steps at this size
            assert solve((d, B), method=sx.SteepestDescent(), max_steps=20).steps == 20
        else:
            assert solve((d, B)).converged
    if sys.platform == "linux":  # there, ru_maxrss starts from the parent's
        with open("/proc/self/status") as status:
            return 1024 * int(status.read().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory(effort: Effort) -> Table:
    work = {
        "`minimize`, 1,000,000×8": ("default", 10**6, 2),
        "20 steps of the paper's method, 1,000,000×8": ("paper", 10**6, 2),
        "`map_basins`, 1,000,000 starts at 4×2": ("basins", 10**6, 2),
        "`Generalized` with a sparse B, 100,000×3": ("pencil", 10**5, 1),
    }
    table = Table(["work", "peak of the process"])
    for name, (kind, size, limit) in effort.some(work):
        peak = in_new_process(peak_bytes, kind, 100 if effort.toy else size) / 1e9
        table.add(name, f"{peak:.2f} GB")
        table.aim(name, peak, most=limit)
    return table
