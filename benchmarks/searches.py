"""First calls of `multistart` on real problems, against a loop over SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import stiefax as sx

from .problems import PROBLEMS
from .tables import Table, duration, least, spread
from .timing import Effort, clock, in_new_process, ratios, summary

CHARGES, ENERGY = 56, 1337.094945276  # the least known (Cambridge Cluster Database)
LINES, COHERENCE = 13, 0.62214387  # the least known in C³ (Jasper, King and Mixon)
PAIRS = np.triu_indices(LINES, 1)


def _unit(x):
    return x / jnp.linalg.norm(x, axis=1, keepdims=True)


def _hits(values, best: float) -> int:
    return int(np.sum(np.asarray(values) < best * (1 + 1e-6)))


def _thomson(is_ours: bool, counts: list[int]) -> list:
    """Return the seconds and the hits of one call for each count, in one process."""
    cost, rng = PROBLEMS["thomson"](0, CHARGES).cost, np.random.default_rng(0)
    pair = jax.jit(jax.value_and_grad(lambda x: cost(_unit(x.reshape(CHARGES, 3, 1)))))

    def by_scipy(X):
        def function(x):
            return tuple(map(np.asarray, pair(x)))

        options = {"ftol": 0, "gtol": 1e-6 * abs(function(X.ravel())[1]).max()}
        return scipy.optimize.minimize(
            function, X.ravel(), jac=True, method="L-BFGS-B", options=options
        ).fun

    def search(starts):
        return sx.multistart(cost, starts).value if is_ours else list(map(by_scipy, starts))

    runs = []
    for count in counts:
        starts = rng.normal(size=(count, CHARGES, 3, 1))
        starts /= np.linalg.norm(starts, axis=2, keepdims=True)
        seconds, values = clock(functools.partial(search, starts))
        runs.append([seconds, _hits(values, ENERGY)])
    return runs


def _overlaps(X):
    products = (X @ X.conj().T)[PAIRS]
    return products.real**2 + products.imag**2


def _lines(is_ours: bool, counts: list[int]) -> list:
    """SLSQP minimises t subject to t ≥ each squared overlap, with a jitted Jacobian."""

    def slack(z):
        return z[-1] - _overlaps(_unit(jax.lax.complex(*z[:-1].reshape(2, LINES, 3))))

    functions = {"fun": jax.jit(slack), "jac": jax.jit(jax.jacfwd(slack))}
    constraint = {key: lambda z, f=f: np.asarray(f(z)) for key, f in functions.items()}
    last = np.eye(6 * LINES + 1)[-1]

    def by_scipy(X):
        z = scipy.optimize.minimize(
            lambda z: z[-1],
            np.r_[X.real.ravel(), X.imag.ravel(), 1],
            jac=lambda z: last,
            method="SLSQP",
            constraints={"type": "ineq", **constraint},
            options={"ftol": 1e-10, "maxiter": 2000},
        ).x
        return z[-1] - constraint["fun"](z).min()

    def search():
        if not is_ours:
            return list(map(by_scipy, starts))
        options = {"constrained": sx.UnitVectors(), "terms": [sx.terms.Max(of=_overlaps)]}
        return sx.multistart(lambda X: 0.0, starts, **options).value

    starts = np.random.default_rng(0).normal(size=(counts[0], LINES, 3, 2)) @ [1, 1j]
    starts /= np.linalg.norm(starts, axis=2, keepdims=True)
    seconds, values = clock(search)
    return [[seconds, _hits(np.sqrt(values), COHERENCE)]]


# The function, and for each of its calls a name, the starts and the target.
WORK = {
    _thomson: [("Thomson's problem, first call", 100, 0.6), ("then a second call", 300, 2)],
    _lines: [("13 lines in C³ with `Max`, first call", 24, 0.25)],
}


def against_scipy(effort: Effort) -> Table:
    table = Table(["work", "starts", "stiefax", "loop over SciPy", "hits: ours, and SciPy's"])
    for function, calls in WORK.items():
        counts = [1 if effort.toy else count for _, count, _ in calls]
        rounds = [
            [in_new_process(function, is_ours, counts) for is_ours in (True, False)]
            for _ in range(effort.rounds)
        ]
        for (name, count, target), found in zip(
            calls, np.transpose(rounds, (2, 3, 1, 0)), strict=True
        ):
            (ours, theirs), hits = found[0].tolist(), np.median(found[1], axis=1)
            lead = ratios(theirs, ours)
            table.add(
                name, count, duration(summary(ours)), spread(lead), "{:g}, {:g}".format(*hits)
            )
            table.aim(name, least(lead), target)
        if function is _lines:
            table.aim("hits beyond SciPy's, plus one", hits[0] - hits[1] + 1, 1)
    return table
