"""First calls in a fresh process, from after the imports and the data to the answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import stiefax as sx

from . import cases
from .manifolds import pymanopt_solver
from .problems import PROBLEMS
from .real import FEWEST, SEEDS, Instance
from .sparse import roughness
from .tables import Table, duration, geometric_mean, least, spread
from .timing import Effort, alternate, clock, in_new_process, ratios, summary


def _first_solve(name: str, seed: int, method: str | None, tolerance: float) -> float | None:
    """Time the plain call, or Pymanopt's `method` with its own `jit`. Check it afterwards."""
    instance = Instance(PROBLEMS[name](seed))
    if method is None:
        seconds, result = clock(instance.solve)
        return seconds if instance.is_right(result) else None
    seconds, point = clock(lambda: pymanopt_solver(instance, method)(tolerance))
    return seconds if instance.is_solved(point) else None


def against_pymanopt(effort: Effort) -> Table:
    """The rounds go through the seeds. Pymanopt keeps the method that was faster in the first."""
    table, leads = Table(["problem", "stiefax", "Pymanopt", "its method"]), []
    for name, _ in effort.some(FEWEST):
        methods, ours, theirs = ["TrustRegions", "ConjugateGradient"], [], []
        for seed in np.arange(effort.rounds) % SEEDS:
            tolerance = Instance(PROBLEMS[name](seed)).tolerance
            run = functools.partial(in_new_process, _first_solve, name, int(seed))
            ours.append(run(None, tolerance))
            if not theirs or theirs[0]:
                trials = {method: run(method, tolerance) for method in methods}
                methods = [min(trials, key=lambda x: trials[x] or np.inf)]
                theirs.append(trials[methods[0]])
        solved = [(a, b) for a, b in zip(theirs, ours, strict=False) if a]
        lead = ratios(*map(list, zip(*solved, strict=True))) if solved else None
        misses = f", {theirs.count(None)} missed" * bool(lead and None in theirs)
        method = methods[0] if lead else "–"
        table.add(f"`{name}`", duration(summary(ours)), spread(lead) + misses, method)
        if lead:
            table.aim(name, lead[0], 0.5)
            leads.append(lead[0])
    table.aim("geometric mean", geometric_mean(leads), 1)
    table.note = (
        f"In the geometric mean over the {len(leads)} problems that Pymanopt solved, it takes "
        f"{geometric_mean(leads):.1f} times as long."
    )
    return table


def _repeated(count: int, case: cases.Case, starts: np.ndarray, jit) -> list:
    return [sx.minimize(case.cost, starts[i], case.args, jit=jit).value for i in range(count)]


def _short_script(work: str, compiled: bool, toy: bool) -> float:
    jit = True if compiled else "auto"
    case = cases.brockett(30 if work == "repeated" else 20, 3)
    starts = case.starts(1000)
    modes = cases.haar(np.random.default_rng(0), (128, 4))
    near = np.asarray(sx.project(starts[0] + 0.3 * starts[:5]))
    outside = jax.jit if compiled else lambda function: function
    calls = {
        "modes": lambda: sx.minimize(roughness, modes, 50 / 128, terms=[sx.terms.L1(0.1)], jit=jit),
        "multistart": lambda: sx.multistart(case.cost, starts[:10], case.args, jit=jit),
        "classify": lambda: outside(lambda U: sx.classify(case.cost, U, case.args))(starts[0]),
        "log": lambda: outside(sx.geodesics.log)(near[0], near[1]),
        "mean": lambda: outside(sx.geodesics.mean)(near),
        "repeated": lambda: _repeated(3 if toy else 1000, case, starts, jit),
    }
    jnp.zeros(()).block_until_ready()
    return clock(calls[work])[0]


# What is timed, and its target.
SCRIPTS = {
    "compressed modes at 128×4, with `L1`": ("modes", 4),
    "`multistart` from 10 starts at 20×3": ("multistart", 4),
    "`classify` at 20×3": ("classify", 4),
    "`geodesics.log` at 20×3": ("log", 4),
    "`geodesics.mean` of 5 points at 20×3": ("mean", 4),
    "1000 solves at 30×3": ("repeated", 0.5),
}


def against_compiling(effort: Effort) -> Table:
    table = Table(["work", "by default", "compiled at once"])
    for name, (work, target) in effort.some(SCRIPTS):
        field = {
            x: functools.partial(in_new_process, _short_script, work, x, effort.toy)
            for x in (False, True)
        }
        default, compiled = alternate(field, effort.rounds).values()
        table.add(name, duration(summary(default)), spread(ratios(compiled, default)))
        table.aim(name, least(ratios(compiled, default)), target)
    return table
