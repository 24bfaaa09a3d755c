"""The real problems: the default method beside Pymanopt, and beside our other methods."""

import functools
import itertools

import jax
import numpy as np

import stiefax as sx

from .cases import REDUCTION
from .manifolds import pymanopt_solver
from .problems import PROBLEMS, Problem
from .tables import Table, duration, geometric_mean, spread
from .timing import SLOW, Effort, clock, forget, ratios, repeated, summary

# The fewest evaluations that any method of ours or Pymanopt's is known to have needed, on seed 0.
FEWEST = {
    "gen_procrustes": 42,
    "rotation_sync_random": 43,
    "phase_sync": 62,
    "maxcut_torus": 746,
    "correlation": 155,
    "packing": 427,
    "thomson": 334,
    "thomson_steep": 156,
    "eig_wishart": 144,
    "generalised_eig": 86,
    "completion": 77,
    "completion_usv": 241,
    "logdet": 6158,
    "lda_digits": 179,
    "lda_wine": 519,
    "tucker": 713,
    "kohn_sham": 110,
    "ica": 25,
    "gates": 723,
}
SEEDS = 3
COMPARED = ["phase_sync", "thomson_steep", "eig_wishart", "kohn_sham", "lda_wine", "gates"]
METHODS = {
    "default": None,
    "`LBFGS()`": sx.LBFGS(),
    "`ConjugateGradient()`": sx.ConjugateGradient(),
    "`TrustRegion()`": sx.TrustRegion(),
}


class Instance:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.start, self.args = problem.cast(np.float64)
        self._gradient = jax.jit(jax.value_and_grad(problem.cost))

    @functools.cached_property
    def tolerance(self) -> float:
        return REDUCTION * self._measure(self.start)[1]

    def _measure(self, x) -> tuple[float, float]:
        value, gradient = self._gradient(x, *self.args)
        embedded = sx.tangent(x, jax.tree.map(np.conj, gradient), self.problem.constrained)
        return value, float(np.linalg.norm([np.linalg.norm(g) for g in jax.tree.leaves(embedded)]))

    def solve(self, **options) -> sx.Result:
        cost, constrained = self.problem.cost, self.problem.constrained
        return sx.minimize(cost, self.start, self.args, constrained=constrained, **options)

    def is_right(self, result: sx.Result) -> bool:
        best, gap = self.problem.optimum, self.problem.gap
        error = gap(np.asarray(result.point)) if gap else 0 if best is None else result.value - best
        return bool(result.converged and error <= 1e-6 * max(abs(result.value), 1e-3))

    def is_solved(self, x) -> bool:
        value, grad_norm = self._measure(x)
        return bool(
            grad_norm <= 1.001 * self.tolerance
            and sx.feasibility(x, self.problem.constrained) < 1e-9
            and value < self._measure(self.start)[0]
        )

    def seconds(self, solve) -> float | None:
        """Time `solve(tolerance) -> point`, or return None if its point fails the check."""
        tolerance = self.tolerance
        runs = repeated(lambda: clock(lambda: solve(tolerance)))
        solved = self.is_solved(runs[-1][1])
        return float(np.mean([seconds for seconds, _ in runs])) if solved else None


def against_pymanopt(effort: Effort) -> Table:
    """The rounds go through the seeds. Pymanopt keeps the method that was faster in the first."""
    table = Table(["problem", "evaluations", "stiefax", "Pymanopt", "its method"])
    leads, excesses = [], []
    for name, fewest in effort.some(FEWEST):
        methods, counts, ours, theirs = ["TrustRegions", "ConjugateGradient"], [], [], []
        instances = [Instance(PROBLEMS[name](seed)) for seed in range(min(effort.rounds, SEEDS))]
        for instance in instances:
            result = instance.solve()
            counts.append(int(result.evaluations) if instance.is_right(result) else None)
        for instance in itertools.islice(itertools.cycle(instances), effort.rounds):
            solve = functools.partial(lambda x, _: x.solve(jit=True).point, instance)
            solve(instance.tolerance)  # compile
            ours.append(instance.seconds(solve))
            if sum(x or SLOW / 2 for x in theirs) < SLOW / 2:
                trials = {x: instance.seconds(pymanopt_solver(instance, x)) for x in methods}
                methods = [min(trials, key=lambda x: trials[x] or np.inf)]
                theirs.append(trials[methods[0]])
        solved = [(a, b) for a, b in zip(theirs, ours, strict=False) if a and b]
        lead = ratios(*map(list, zip(*solved, strict=True))) if solved else None
        misses = f", {theirs.count(None)} missed" * bool(lead and None in theirs)
        method = methods[0] if lead else "–"
        table.add(
            f"`{name}`",
            spread(summary(counts), ""),
            "miss" if None in ours else duration(summary(ours)),
            "–" if not any(ours) else spread(lead) + misses,
            method,
        )
        table.aim(
            f"{name}, most evaluations",
            None if None in counts else max(counts),
            most=2 * fewest + 30,
        )
        excesses.append(geometric_mean([x or np.inf for x in counts]) / fewest)
        if lead:
            table.aim(f"{name}, lead", lead[0], 1)
            leads.append(lead[0])
        forget()
    table.aim("evaluations over the fewest", geometric_mean(excesses), most=1.25)
    table.aim("mean lead", geometric_mean(leads), 5)
    table.note = (
        f"In the geometric mean over the {len(leads)} problems that both solved, Pymanopt takes "
        f"{geometric_mean(leads):.1f} times as long."
    )
    return table


def among_methods(effort: Effort) -> Table:
    table = Table(["problem", *METHODS])
    for name in ["ica"] if effort.toy else COMPARED:
        instance = Instance(PROBLEMS[name]())
        methods = [method for _, method in effort.some(METHODS)]
        results = [instance.solve(method=x, max_evaluations=20_000) for x in methods]
        table.add(
            f"`{name}`", *(x.evaluations if instance.is_right(x) else "miss" for x in results)
        )
        forget()
    return table
