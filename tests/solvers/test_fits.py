"""Fits with closed-form answers, under offsets, weights and units.

None may end CONVERGED and wrong. As a script with N, it prints the counts for N seeds of each kind.
"""

import collections
import itertools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import stiefax as sx

WELL_POSED = {"float64": 1e10, "float32": 1e3}  # scaled condition numbers of the Hessian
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
    """Tell whether the cost in float64 is above its minimum by more than rounding explains.

    In float64, a rotation must also be the right one.
    """
    point, is_double = jax.tree.map(lambda x: np.asarray(x, float), point), dtype == "float64"
    found, least = (np.linalg.norm(fit.residual(x, *fit.args)) for x in (point, fit.best))
    if fit.residual is linear:
        terms = abs(fit.args[0]) @ np.maximum(abs(point), abs(fit.best))
    else:
        terms = fit.args[2] * fit.args[1]
        if is_double and turned_by(fit, point) > 1e-2:
            return True
    rounding = 10 * np.finfo(dtype).eps * np.linalg.norm(terms)
    # No point is within a share of a minimum of zero, so there the promised step must hold.
    is_zero = fit.residual is turned and least < rounding
    if is_zero and turned_by(fit, point) < (1e-4 if is_double else 1e-3):
        return False
    return found > least * (1 + (1e-6 if is_double else 1e-3)) + rounding


def turned_by(fit, point):
    return abs(jax.tree.leaves(point)[0] - jax.tree.leaves(fit.best)[0]).max()


def solved(fit, dtype, by_squares, **options):
    start, args = jax.tree.map(lambda x: np.asarray(x, dtype), (fit.start, fit.args))
    if by_squares:
        return sx.least_squares(fit.residual, start, args, constrained=fit.mask, **options)
    return sx.minimize(COSTS[fit.residual], start, args, constrained=fit.mask, **options)


def outcomes(kind, seed, dtype, jit="auto"):
    """Yield the class of each solve, and WRONG or its status."""
    fit = KINDS[kind](np.random.default_rng(seed), dtype)
    condition = np.linalg.cond(fit.jacobian / np.linalg.norm(fit.jacobian, axis=0)) ** 2
    limits = {"well posed" if condition <= WELL_POSED[dtype] else "ill posed": 10_000}
    for name, limit in (limits | {"limited": LIMITS[seed % len(LIMITS)]}).items():
        for by_squares in False, True:
            result = solved(fit, dtype, by_squares, max_steps=limit, jit=jit)
            is_false = result.converged and is_wrong(fit, result.point, dtype)
            yield name, "WRONG" if is_false else sx.Status(int(result.status)).name


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "kind, dtype, jit",
    [
        *itertools.product(KINDS, WELL_POSED, [False]),
        ("registration", "float64", True),
        ("attitude", "float32", True),
    ],
)
def test_no_fit_is_converged_and_wrong_and_the_well_posed_converge(kind, dtype, jit):
    for seed in range(len(LIMITS)):
        for name, status in outcomes(kind, seed, dtype, jit):
            assert status == "CONVERGED" if name == "well posed" else status != "WRONG", seed


def test_a_leaf_that_seems_flat_in_most_directions_is_not_passed_unexamined():
    assert "WRONG" not in {status for _, status in outcomes("60 columns", 13, "float32", False)}


@pytest.mark.parametrize("heavy", [1e7, 1e11])
def test_a_saddle_beside_a_dominant_component_is_left(heavy):
    weights = np.c_[[heavy, 4, 3, 2, 1]]
    result = sx.minimize(lambda U: -jnp.sum(weights * U**2), np.eye(5)[:, [0, 2]])
    assert result.converged and abs(result.value + heavy + 4) < 1e-3


@pytest.mark.parametrize("by_squares", [False, True])
def test_no_limit_ends_a_solve_as_converged_before_its_time(by_squares):
    fit = registration(np.random.default_rng(15), "float64")
    whole = solved(fit, "float64", by_squares, jit=False)
    assert whole.converged and turned_by(fit, whole.point) < 1e-5
    for limit in np.unique(np.geomspace(1, whole.steps, 12).astype(int)):
        result = solved(fit, "float64", by_squares, max_steps=limit, jit=False)
        assert result.status == sx.Status.MAX_STEPS or turned_by(fit, result.point) < 1e-5
    for limit in np.unique(np.geomspace(10, whole.evaluations, 12).astype(int)):
        result = solved(fit, "float64", by_squares, max_evaluations=limit, jit=False)
        assert result.evaluations <= limit
        assert result.status == sx.Status.MAX_EVALUATIONS or turned_by(fit, result.point) < 1e-5


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    reason="Where float32 rounds away both the slope and the curvature of a direction, its values "
    "are those of a cost with a symmetry. The solve converges, and reports a singular Hessian.",
)
def test_float32_finds_the_rotation_about_a_vector_with_a_weight_of_1e12():
    fit = attitude(np.random.default_rng(22), "float32")
    result = solved(fit, "float32", True)
    assert not result.converged or turned_by(fit, result.point) < 1e-2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for dtype in sys.argv[2:] or WELL_POSED:
        cases = itertools.product(KINDS, range(int(sys.argv[1])))
        counts = collections.Counter(x for case in cases for x in outcomes(*case, dtype, False))
        print(dtype, *sorted(counts.items()), sep="\n  ")
