"""First calls in a fresh process, from after the imports and the data to the answer."""

import functools

import numpy as np

from .manifolds import pymanopt_solver
from .problems import PROBLEMS
from .real import FEWEST, SEEDS, Instance
from .tables import Table, duration, geometric_mean, spread
from .timing import Effort, clock, in_new_process, ratios, summary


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
