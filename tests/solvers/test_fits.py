"""Fits with closed-form answers, under offsets, weights and units.

None may end CONVERGED and wrong. As a script with N, it prints the counts for N seeds of each kind.
"""

import collections
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import stiefax as sx

WELL_POSED = 1e10  # the scaled condition number of the Hessian, up to which float64 must converge
LIMITS = [0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89]


class Fit(NamedTuple):
    residual: object
    start: object
    args: tuple
    mask: object
    best: object  # the answer for the data as they were rounded
    jacobian: np.ndarray  # there


def linear(x, J, b):
    return J @ x - b


def rigid(x, X, Y, root, units):
    return root * (X @ x[0].T + units * x[1] - Y)


def turned(R, X, Y, root):
    return root * (X @ R.T - Y)


def rounded(dtype, *arrays):
    return tuple(np.asarray(x, dtype).astype(float) for x in arrays)


def weights(rng, count):
    """Return the roots of the weights. Half of the time, one or two are up to 1e14."""
    root = np.ones((count, 1))
    root[: rng.integers(1, 3)] = 10 ** (rng.uniform(0, 7) * rng.integers(2))
    return root


def regression(rng, dtype, count=None):
    """Columns with an offset beside an intercept, and a unit for each coefficient."""
    count = count or rng.integers(2, 7)
    rows, offset = 20 + 2 * count, 10 ** (rng.uniform(0, 7) * rng.integers(2))
    J = np.c_[
        np.ones(rows), offset * (np.arange(1, count) == 1) + rng.normal(size=(rows, count - 1))
    ]
    x = rng.normal(size=count)
    x[0] -= offset * x[1] * rng.integers(2)
    b, root = J @ x + rng.choice([0, 1e-3, 0.3]) * rng.normal(size=rows), weights(rng, rows)
    units = 10 ** rng.uniform(-9, 9, count)
    J, b = rounded(dtype, root * J * units, root[:, 0] * b)
    norms = np.linalg.norm(J, axis=0)
    best = np.linalg.lstsq(J / norms, b, 1e-18)[0] / norms
    return Fit(linear, rng.integers(2) / units, (J, b), False, best, J)


def turns(points, root):
    """Return the derivative of the weighted points by the three angles."""
    return np.stack([(root * np.cross(axis, points)).ravel() for axis in np.eye(3)], 1)


def kabsch(X, Y, root):
    """Newton's steps mend what an SVD loses of the light points."""
    left, _, right = np.linalg.svd((root**2 * Y).T @ X)
    R = left * [1, 1, np.linalg.det(left @ right)] @ right
    for _ in range(30):
        step = np.linalg.lstsq(turns(X @ R.T, root), -turned(R, X, Y, root).ravel())[0]
        new = Rotation.from_rotvec(step).as_matrix() @ R
        R = min(R, new, key=lambda R: np.sum(turned(R, X, Y, root) ** 2))
    return R


def scans(rng, count, offset):
    P, R = rng.normal(size=(count, 3)), Rotation.from_rotvec(rng.normal(size=3) / 2)
    return P + offset, R.apply(P) + offset + rng.choice([0, 1e-3, 0.1]) * rng.normal(size=P.shape)


def registration(rng, dtype):
    """Two scans of a site that lies far from the origin."""
    X, Y = scans(rng, 20, 10 ** rng.uniform(0, 7) * rng.normal(size=3) / 2)
    X, Y, root, units = rounded(dtype, X, Y, np.ones((20, 1)), 10 ** rng.uniform(-9, 9, 3))
    R = kabsch(X - X.mean(0), Y - Y.mean(0), root)
    best = R, (Y.mean(0) - R @ X.mean(0)) / units
    J = np.c_[turns(X @ R.T, root), np.tile(np.eye(3), (20, 1))]
    start, mask = (np.eye(3), np.zeros(3)), (sx.Rotations(), False)
    return Fit(rigid, start, (X, Y, root, units), mask, best, J)


def attitude(rng, dtype):
    """Wahba's problem, with one vector that is far surer than the others."""
    X, Y = scans(rng, 5, 0)
    if rng.integers(2):  # or no rotation can match the sure one
        X, Y = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (X, Y))
    X, Y, root = rounded(dtype, X, Y, np.r_[10 ** rng.uniform(0, 7), np.ones(4)][:, None])
    R = kabsch(X, Y, root)
    return Fit(turned, np.eye(3), (X, Y, root), sx.Rotations(), R, turns(X @ R.T, root))


KINDS = {
    "regression": regression,
    "registration": registration,
    "attitude": attitude,
    "60 columns": lambda rng, dtype: regression(rng, dtype, 60),
}
COSTS = {f: lambda x, *args, f=f: jnp.sum(f(x, *args) ** 2) / 2 for f in (linear, rigid, turned)}


def is_wrong(fit, point, dtype):
    """Tell whether the cost in float64 is above its minimum, by more than rounding can cause."""
    point = jax.tree.map(lambda x: np.asarray(x, float), point)
    found, least = (np.linalg.norm(fit.residual(x, *fit.args)) for x in (point, fit.best))
    terms = np.linalg.norm(
        fit.residual(*jax.tree.map(abs, (point, *fit.args))) + 2 * abs(fit.args[1])
    )
    first = np.linalg.norm(fit.residual(fit.start, *fit.args))
    if fit.mask is not False:
        R, best = (x[0] if isinstance(x, tuple) else x for x in (point, fit.best))
        terms = np.linalg.norm(fit.args[2] * fit.args[1])
        if isinstance(point, np.ndarray) and abs(R - best).max() < (
            1e-7 if dtype == "float64" else 1e-3
        ):
            return False
        if dtype == "float64" and abs(R - best).max() > 1e-2:
            return True
    del first
    return (
        found
        > least * (1 + (1e-7 if dtype == "float64" else 1e-4)) + 30 * np.finfo(dtype).eps * terms
    )


def outcome(kind, seed, dtype, by_squares, max_steps=10_000, jit=False):
    """Return WRONG or the status, and whether the fit is well posed."""
    fit = KINDS[kind](np.random.default_rng(seed), dtype)
    start, args = jax.tree.map(lambda x: np.asarray(x, dtype), (fit.start, fit.args))
    solve, function = (
        (sx.least_squares, fit.residual) if by_squares else (sx.minimize, COSTS[fit.residual])
    )
    result = solve(function, start, args, constrained=fit.mask, max_steps=max_steps, jit=jit)
    condition = np.linalg.cond(fit.jacobian / np.linalg.norm(fit.jacobian, axis=0)) ** 2
    is_false = result.converged and is_wrong(fit, result.point, dtype)
    if fit.mask is False:
        w = np.linalg.norm(fit.jacobian, axis=0)
        err = np.linalg.norm(w * (result.point - fit.best)) / np.linalg.norm(w * fit.best)
    else:
        err = abs(jax.tree.leaves(result.point)[0] - jax.tree.leaves(fit.best)[0]).max()
    if VERBOSE and (
        is_false
        or (result.converged and err > 1e-2)
        or result.evaluations > 5000
        or (
            not result.converged
            and max_steps > 100
            and condition < (1e12 if dtype == "float64" else 1e4)
        )
    ):
        print(
            kind,
            seed,
            dtype,
            by_squares,
            max_steps,
            is_false,
            sx.Status(int(result.status)).name,
            int(result.cause),
            "cond %.1e err %.1e" % (condition, err),
            result.steps,
            result.evaluations,
            "%.4g %.4g" % (result.value, COSTS[fit.residual](fit.best, *fit.args)),
            flush=True,
        )
    return "WRONG" if is_false else sx.Status(int(result.status)).name, bool(
        condition <= WELL_POSED
    )


VERBOSE = True
if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for dtype in sys.argv[2:] or ("float64", "float32"):
        counts = collections.Counter()
        for kind in KINDS:
            for seed in range(int(sys.argv[1])):
                for by_squares in False, True:
                    counts[outcome(kind, seed, dtype, by_squares)] += 1
                    limited = outcome(kind, seed, dtype, by_squares, LIMITS[seed % len(LIMITS)])
                    counts["limited", limited[0]] += 1
        print(dtype, sorted(counts.items(), key=str))
