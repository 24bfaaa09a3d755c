"""Terms of any function of the point, against SciPy and against known optima."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial.transform import Rotation

import stiefax as sx
from stiefax.terms import L1, L21, AtMost, Equal, Max, Proximal


def energy(U, A, *_):
    return jnp.sum(U * (A @ U) * jnp.array([1.0, 2.0]))


def equalities(U, A, a, units):
    return units * jnp.stack([a @ U[:, 0] - 0.3, U[0, 1] * U[1, 1] - 0.1])


def inequalities(U, A, a, units):
    return units[0] * (U[2:, 0] ** 2 - 0.2)


TERMS = [Equal(equalities), AtMost(inequalities)]


def problem(seed, unit=1.0, units=(1.0, 1.0)):
    rng = np.random.default_rng(seed)
    A, start = rng.normal(size=(6, 6)), np.linalg.qr(rng.normal(size=(6, 2)))[0]
    return start, (unit * (A + A.T), rng.normal(size=6), np.array(units))


def slsqp(start, args):
    """Return the solution of the written-out problem, and the multipliers of the two terms."""

    def flat(function, sign=1):
        f = jax.jit(lambda x: sign * function(x.reshape(6, 2), *args))
        return {"fun": lambda x: np.array(f(x)), "jac": lambda x: np.array(jax.jacobian(f)(x))}

    def orthonormal(U, *_):
        return (U.T @ U - jnp.eye(2))[np.triu_indices(2)]

    constraints = [
        {"type": "eq", **flat(equalities)},
        {"type": "eq", **flat(orthonormal)},
        {"type": "ineq", **flat(inequalities, -1)},
    ]
    options = {"method": "SLSQP", "constraints": constraints, "tol": 1e-14}
    found = scipy.optimize.minimize(x0=start.ravel(), **flat(energy), **options)
    return found.x.reshape(6, 2), -found.multipliers[:2], found.multipliers[5:]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_point_and_multipliers_are_those_of_slsqp(seed):
    start, args = problem(seed)
    result = sx.minimize(energy, start, args, terms=TERMS)
    U, *multipliers = slsqp(np.asarray(result.point) + 0.01 * start, args)
    assert result.converged and result.violation < 1e-8
    np.testing.assert_allclose(result.point, U, atol=1e-6)
    for ours, theirs in zip(result.duals, multipliers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    assert sx.check_critical(energy, result.point, args, terms=TERMS).is_critical
    free = sx.minimize(energy, result.point, args).point
    assert not sx.check_critical(energy, free, args, terms=TERMS).is_critical


@pytest.mark.slow
@pytest.mark.parametrize("unit, units", [(1e9, (1, 1)), (1e-9, (1e6, 1e-6)), (1, (1e-9, 1e9))])
def test_units_of_the_cost_and_of_each_constraint_change_nothing(unit, units):
    one, other = (
        sx.minimize(energy, *problem(0, *x), terms=TERMS) for x in [(), (unit, np.float64(units))]
    )
    assert other.converged and other.evaluations < 2 * one.evaluations
    np.testing.assert_allclose(other.point, one.point, atol=1e-7)
    np.testing.assert_allclose(other.duals[0] * np.array(units) / unit, one.duals[0], atol=1e-6)


def residual(R, X, Y):
    return X @ R.T - Y


def no_cost(*_):
    return 0.0


@pytest.mark.parametrize("kind", [L1, pytest.param(L21, marks=pytest.mark.slow)])
def test_a_rotation_is_recovered_among_outliers(kind, rng):
    R, X = Rotation.random(rng=rng).as_matrix(), rng.normal(size=(100, 3))
    Y = X @ R.T
    Y[:30] = 3 * rng.normal(size=(30, 3))
    result = sx.minimize(no_cost, np.eye(3), (X, Y), terms=[kind(1.0, of=residual)])
    assert result.converged and np.abs(result.point - R).max() < 1e-8


def test_a_noisy_robust_fit_ends_on_a_vertex_that_no_turn_improves(rng):
    X = rng.normal(size=(100, 3))
    Y = X @ Rotation.random(rng=rng).as_matrix() + 0.1 * rng.standard_cauchy(size=(100, 3))
    result = sx.minimize(no_cost, np.eye(3), (X, Y), terms=[L1(1.0, of=residual)])
    turned = Rotation.from_rotvec(1e-5 * rng.normal(size=(200, 3))).as_matrix() @ result.point
    assert result.converged and np.sum(np.abs(residual(result.point, X, Y)) < 1e-8) in (2, 3)
    assert result.value < min(np.abs(residual(R, X, Y)).sum() for R in turned)


def inner_products(X):
    return (X @ X.T)[np.triu_indices(len(X), 1)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "dtype, error", [("float64", 1e-8), pytest.param("float32", 1e-4, marks=pytest.mark.slow)]
)
def test_six_points_on_a_sphere_form_the_octahedron(dtype, error):
    mark = sx.UnitVectors()
    starts = sx.random_point(jax.random.key(0), (8, 6, 3), dtype, mark)
    result = sx.multistart(no_cost, starts, constrained=mark, terms=[Max(inner_products)])
    best = result.best()
    assert result.converged.all() and best.duals[0].sum() == pytest.approx(1, abs=error)
    np.testing.assert_allclose(np.sort(inner_products(best.point)), [-1] * 3 + [0] * 12, atol=error)


def pair(u, a, b):
    return jnp.stack([u[0] - a, u[0] - b, u @ u - 1, 2 * u[0] - a - b])


def height(u, *_):
    return u[1]


@pytest.mark.parametrize("a, b, least", [(0.2, 0.4, 0.1), (1.5, 1.5, 1.0)])
def test_constraints_that_cannot_be_met_end_promptly_at_the_least_violation(a, b, least):
    result = sx.minimize(height, np.ones(3), (a, b), terms=[Equal(pair)])
    assert result.status == sx.Status.INFEASIBLE and result.evaluations < 1500
    assert result.violation == pytest.approx(least, abs=1e-4) and "Infeasible" in result.message
    assert result.violation == pytest.approx(np.abs(pair(result.point, a, b)).max())
    with pytest.raises(ValueError, match="Infeasible"):
        jax.tree.map(lambda x: x[None], result).best()


def test_redundant_constraints_converge():
    result = sx.minimize(height, np.ones(3), (0.6, 0.6), terms=[Equal(pair)])
    assert result.converged
    np.testing.assert_allclose(result.point, [0.6, -0.8, 0], atol=1e-8)


@pytest.mark.slow
def test_a_start_where_a_constraint_has_no_slope_is_not_taken_for_infeasible():
    result = sx.minimize(height, [0, -1.0, 0], terms=[Equal(lambda u: u[0] ** 2 - 0.36)])
    assert result.converged and result.value == pytest.approx(-0.8)


@pytest.mark.slow
def test_a_users_proximal_term_may_be_a_constraint():
    b = np.array([3.0, -1, 4, -2])
    positive = Proximal(
        lambda z: jnp.where(z.min() < 0, jnp.inf, 0), lambda z, t: jnp.maximum(z, 0)
    )
    result = sx.minimize(lambda u: -b @ u, np.ones(4), terms=[positive])
    assert result.converged and result.value == pytest.approx(-5) and result.violation < 1e-8
    np.testing.assert_allclose(result.duals[0], [0, -1, 0, -2], atol=1e-7)


@pytest.mark.slow
def test_a_nuclear_norm_gives_a_matrix_of_rank_one():
    def shrink(Z, t):
        U, s, Vh = jnp.linalg.svd(Z, full_matrices=False)
        return (U * jnp.maximum(s - 1.5 * t, 0)) @ Vh

    B = np.diag([3.0, 1, 0.5])
    nuclear = Proximal(
        lambda Z: 1.5 * jnp.linalg.norm(Z, "nuc"), shrink, of=lambda u: u.reshape(3, 3)
    )
    result = sx.minimize(lambda u: -B.ravel() @ u, np.arange(9.0), terms=[nuclear])
    assert result.converged
    np.testing.assert_allclose(result.point, np.eye(9)[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [sx.TrustRegion(), sx.ConjugateGradient(), sx.SteepestDescent()])
def test_any_method_serves_and_a_complex_equality_holds(method):
    b = np.array([0, 1j, 0])
    terms = [Equal(lambda u: u[0] - 0.6j)]
    result = sx.minimize(
        lambda u: (b.conj() @ u).real, np.ones(3, complex), terms=terms, method=method
    )
    assert result.converged
    np.testing.assert_allclose(result.point, [0.6j, -0.8j, 0], atol=1e-7)
    np.testing.assert_allclose(result.duals[0], -0.75j, atol=1e-6)


@pytest.mark.slow
def test_a_robust_rigid_fit_has_a_free_translation_in_any_unit(rng):
    R, X = Rotation.from_rotvec([0.3, 0.5, -0.4]).as_matrix(), rng.normal(size=(60, 3))
    Y = X @ R.T + [1.0, 2, 3]
    Y[:15] += 3 * rng.normal(size=(15, 3))
    terms = [L1(1.0, of=lambda x, X, Y: residual(x[0], X, Y) + x[1])]
    for unit in 1, 1e-6, 1e6:
        start, args = (np.eye(3), np.zeros(3)), (unit * X, unit * Y)
        result = sx.minimize(no_cost, start, args, constrained=(True, False), terms=terms)
        assert result.converged and np.abs(result.point[0] - R).max() < 1e-8
        np.testing.assert_allclose(result.point[1] / unit, [1, 2, 3], atol=1e-7)


@pytest.mark.slow
def test_an_atol_in_the_units_of_a_large_cost_does_not_excuse_a_violation():
    result = sx.minimize(energy, *problem(0, 1e9), terms=TERMS, atol=1e3)
    assert result.converged and result.grad_norm <= 1e3 and result.violation < 1e-6
