"""What every method promises about tolerances, units and rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles

every_method = pytest.mark.parametrize(
    "method",
    [*oracles.METHODS, sx.SteepestDescent(sx.BarzilaiBorwein(), sx.Cayley()), None],
    ids=["paper", "LBFGS", "CG", "TrustRegion", "Newton", "BB", "default"],
)
both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


def quadratic(U, A, B, mu, factor, offset):
    return factor * (oracles.brockett(U, A, mu) + jnp.sum(B * U)) + offset


def problem(rng, dtype, factor=1.0, offset=0.0):
    """A problem with one minimum, and a start."""
    start, (A, mu), _ = oracles.eigenproblem(rng, dtype=dtype)
    return start, (A, 20 * oracles.point(rng, start.shape).astype(dtype), mu, factor, offset)


def grad_norm(U, A, B, mu, factor, _):
    U = np.asarray(U, float)
    return np.linalg.norm(oracles.tangent(U, factor * (2 * A @ U * mu + B)))


@pytest.mark.mostly_slow
@every_method
@both_precisions
def test_units_and_offsets_change_neither_answer_nor_status(method, dtype):
    for seed in range(5):
        points = []
        for units in [(1.0, 0.0), (1e-12, 0.0), (1e12, 0.0), (1e-25, 0.0), (1e25, 0.0), (1.0, 1e6)]:
            start, args = problem(np.random.default_rng(seed), dtype, *units)
            result = sx.minimize(quadratic, start, args, method=method)
            assert result.converged and result.point.dtype == result.value.dtype == dtype
            points.append(result.point)
            again = sx.minimize(quadratic, result.point, args, method=method)
            assert again.converged and again.steps == 0
        assert np.ptp(np.array(points), axis=0).max() < (5e-4 if dtype == "float32" else 1e-7)


@pytest.mark.mostly_slow
@every_method
@both_precisions
def test_a_restart_on_a_zero_residual_solution_returns_at_once(rng, method, dtype):
    start, (A, _, mu, *units) = problem(rng, dtype)
    target = oracles.point(rng, start.shape).astype(dtype)
    # With equal weights and A = I the cost is ‖U − target‖², written with cancelling terms.
    args = np.eye(8, dtype=dtype), -2 * target, np.ones_like(mu), 1.0, 3.0
    first = sx.minimize(quadratic, start, args, method=method)
    assert first.converged
    assert_allclose(first.point, target, atol=1e-4 if dtype == "float32" else 1e-8)
    for solution in (first.point, target):
        again = sx.minimize(oracles.distance, solution, target, method=method)
        assert again.converged and again.steps == 0


@pytest.mark.slow
@every_method
@both_precisions
def test_tight_tolerances_are_reached_or_given_up_promptly(rng, method, dtype):
    for _ in range(5):
        start, args = problem(rng, dtype)
        atol = (1e-12 if dtype == "float64" else 1e-5) * grad_norm(start, *args)
        result = sx.minimize(quadratic, start, args, method=method, rtol=0, atol=atol)
        assert result.converged and result.grad_norm <= atol
        assert grad_norm(result.point, *args) <= 1.05 * atol
        beyond = sx.minimize(quadratic, start, args, method=method, rtol=0, atol=1e-7 * atol)
        assert beyond.status == sx.Status.STALLED and "float64" in beyond.message
        assert beyond.steps < 3 * result.steps + 200 and beyond.grad_norm < atol


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("dtype, bound", [("float32", 1e-5), ("float64", 1e-13)])
def test_feasibility_holds_through_a_long_run(rng, method, dtype, bound):
    start, args = problem(rng, dtype)
    result = sx.minimize(quadratic, start, args, method=method, rtol=0, atol=0, max_steps=20_000)
    assert result.steps == 20_000 and result.status == sx.Status.MAX_STEPS
    assert oracles.infeasibility(result.point) <= bound * np.sqrt(3)


@pytest.mark.slow
@pytest.mark.parametrize("retraction", oracles.RETRACTIONS, ids=oracles.name)
def test_feasibility_holds_through_a_run_that_never_settles(rng, retraction):
    start, args = problem(rng, "float32")
    method = sx.SteepestDescent(sx.Constant(0.3), retraction)
    result = sx.minimize(quadratic, start, args, method=method, max_steps=50_000)
    assert result.steps == 50_000 and not result.converged
    assert oracles.infeasibility(result.point) <= 1e-5 * np.sqrt(3)


@pytest.mark.slow
@every_method
def test_default_settings_converge_in_jax_default_precision(rng, method, float32):
    start, args, least = oracles.eigenproblem(rng, 60, 4, "float32")
    result = sx.minimize(oracles.brockett, start, args, method=method)
    assert result.converged
    assert_allclose(result.value, least, rtol=1e-5)


@pytest.mark.slow
def test_a_large_normal_gradient_does_not_loosen_the_tolerance(rng):
    start, (A, mu), _ = oracles.eigenproblem(rng)
    result = sx.minimize(oracles.brockett, start, (A + 1e6 * np.eye(8), mu))
    assert result.converged
    assert_allclose(np.abs(result.point.T @ np.linalg.eigh(A)[1][:, :3]), np.eye(3), atol=1e-6)


@pytest.mark.slow
def test_each_leaf_converges_on_its_own_scale(rng):
    targets = oracles.point(rng, (2, 5, 2))

    def cost(x):
        return 1e10 * oracles.distance(x[0], targets[0]) + oracles.distance(x[1], targets[1])

    result = sx.minimize(cost, tuple(oracles.point(rng, (2, 5, 2))))
    assert result.converged
    assert_allclose(np.array(result.point), targets, atol=1e-7)


def test_the_papers_method_forms_no_n_by_n_matrix():
    def solve(U, d):
        return sx.minimize(lambda U: jnp.sum(d * U * U), U, method=sx.SteepestDescent())

    shapes = (jax.ShapeDtypeStruct((1_000_000, p), float) for p in (8, 1))
    assert "1000000x1000000" not in jax.jit(solve).lower(*shapes).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sx.LBFGS(), sx.ConjugateGradient()], ids=oracles.name)
def test_the_host_goes_on_through_steps_that_underflow(rng, method):
    start, args = problem(rng, "float32")
    result = sx.minimize(quadratic, start, args, method=method, rtol=0, max_steps=5000, jit=False)
    assert result.steps == 5000 and result.status == sx.Status.MAX_STEPS


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sx.SteepestDescent()], ids=oracles.name)
def test_a_solve_over_tall_wide_stacked_and_free_leaves(rng, method):
    shapes = {"tall": (70, 2), "wide": (2, 70), "stack": (2, 45, 3), "free": (70, 2)}
    target = {key: oracles.gaussian(rng, shape, key == "tall") for key, shape in shapes.items()}
    wanted = {key: x if key == "free" else oracles.polar(x) for key, x in target.items()}
    start = {key: x + rng.normal(size=x.shape) / 20 for key, x in wanted.items()}

    def cost(x):
        return sum(oracles.distance(x[key], target[key]) for key in x), x["tall"]

    mask = {key: key != "free" for key in shapes}
    result = sx.minimize(
        cost, start, method=method, constrained=mask, has_aux=True, history="points", max_steps=2000
    )
    assert result.converged
    for key, x in wanted.items():
        assert_allclose(result.point[key], x, atol=1e-7)
        assert_allclose(result.history.point[key][-1], result.point[key])
    assert_allclose(result.aux, result.point["tall"])
