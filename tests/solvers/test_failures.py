"""Bad input gets an error or a status, and never a false `converged`."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles
from tests.oracles import CASE_I, METHODS, PAPER_STARTS

START = PAPER_STARTS[1]
ALL = [
    None,
    *METHODS,
    sx.SteepestDescent(sx.Constant(0.2)),
    sx.SteepestDescent(sx.BarzilaiBorwein()),
]
IDS = ["default", "paper", "LBFGS", "CG", "TrustRegion", "Newton", "Constant", "BB"]


@pytest.mark.parametrize(
    "start",
    [
        START.round(4),
        7 * START + 1,
        np.array([[1, 2], [3, 4], [5, 7], [0, 1]]),
        [[1, 2]] * 3 + [[0, 1.5]],
    ],
)
def test_a_start_of_full_rank_is_projected(start):
    result = sx.minimize(CASE_I, start, max_steps=0)
    assert result.steps == 0 and result.status == sx.Status.MAX_STEPS
    assert_allclose(result.point, oracles.polar(np.array(start, float)), atol=1e-14)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "start, cause",
    [
        (np.ones((4, 2)), "rank-deficient"),
        (np.zeros((4, 2)), "rank-deficient"),
        (np.where(START == 0, np.nan, START), "not finite"),
        (np.where(START == 0, np.inf, START), "not finite"),
    ],
)
def test_a_start_without_a_projection_raises_or_gets_a_status(start, cause):
    with pytest.raises(ValueError, match=cause):
        sx.minimize(CASE_I, start)
    result = solve_batch(np.stack([start, START]))
    assert result.status.tolist() == [sx.Status.INVALID_START, sx.Status.CONVERGED]


@jax.jit
@jax.vmap
def solve_batch(start):
    return sx.minimize(CASE_I, start)


@pytest.mark.parametrize(
    "start, cause",
    [
        (np.zeros((4, 0)), "empty"),
        ([], "empty"),
        (None, "empty"),
        (1.0, "scalar"),
        ([[1, 2], [3]], "different lengths"),
        ({"a": "text"}, "numbers only"),
        (START.astype("float16"), "float32"),
    ],
)
def test_a_malformed_start_is_explained(start, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        sx.minimize(jnp.sum, start)


@pytest.mark.parametrize(
    "cost, remedy",
    [
        (lambda U: U[0], "jnp.sum"),
        (lambda U: 1j * U.sum(), "jnp.real"),
        (lambda U: (U > 0).sum(), "floats"),
        (lambda U: np.linalg.norm(U), "jax.numpy"),
        (lambda U: float(U.sum()), "jax.numpy"),
        (lambda U: (U.sum(), U), "has_aux=True"),
        (lambda U: None, "one scalar"),
        (START, "function"),
    ],
)
def test_a_bad_cost_says_what_to_change(cost, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        sx.minimize(cost, START)


@pytest.mark.parametrize(
    "call, remedy",
    [
        (lambda: sx.minimize(CASE_I, START, rtol=-1), "rtol must be a non-negative"),
        (lambda: sx.minimize(CASE_I, START, atol=np.nan), "atol must be"),
        (lambda: sx.minimize(CASE_I, START, max_steps=2.5), "max_steps must be an integer"),
        (lambda: sx.minimize(CASE_I, START, method=sx.LBFGS), r"LBFGS\(\)"),
        (lambda: sx.minimize(CASE_I, START, method="cg"), "method must be"),
        (lambda: sx.minimize(CASE_I, START, history="all"), "points"),
        (lambda: sx.minimize(CASE_I, START, history=True, max_steps=10**9), "Lower max_steps"),
        (lambda: sx.minimize(CASE_I, START, has_aux=True), "pair"),
        (lambda: sx.SteepestDescent(step=0.1), r"Constant\(0.1\)"),
        (lambda: sx.SteepestDescent(sx.Armijo), r"Armijo\(\)"),
        (lambda: sx.TrustRegion(retraction=sx.QR), r"QR\(\)"),
        (lambda: sx.ConjugateGradient(preconditioner=np.eye(2)), "function"),
        (lambda: sx.LBFGS(memory=0), "at least 1"),
        (lambda: sx.Constant(-1), "positive"),
        (lambda: sx.Armijo(shrink=1), "between 0 and 1"),
    ],
)
def test_a_bad_option_says_what_to_change(call, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()


@pytest.mark.slow
def test_a_bad_traced_option_gets_a_status():
    result = jax.jit(lambda rtol: sx.minimize(CASE_I, START, rtol=rtol))(-1.0)
    assert result.status == sx.Status.INVALID_OPTION


def test_a_zero_gradient_does_not_excuse_a_bad_start_or_option():
    def solve(offset, max_steps):
        return sx.minimize(lambda u: 0 * u[0] + offset, np.ones(3), atol=1.0, max_steps=max_steps)

    assert solve(np.nan, 5).status == sx.Status.NON_FINITE
    assert jax.jit(solve)(0.0, -1).status == sx.Status.INVALID_OPTION


def fenced(U, target, weight, floor, beyond):
    """A distance whose value is `beyond` wherever U[0, 0] is below the floor."""
    return weight * oracles.distance(U, target) + jnp.where(U[0, 0] < floor, beyond, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ALL, ids=IDS)
def test_trouble_is_stepped_around_or_reported(method):
    def solve(start, target, weight=1.0, floor=-2.0, beyond=0.0):
        unit = [np.array([[np.cos(angle)], [np.sin(angle)]]) for angle in (start, target)]
        return sx.minimize(fenced, unit[0], (unit[1], weight, floor, beyond), method=method)

    for beyond in (np.nan, np.inf, -np.inf):
        reachable = solve(0.0, 0.1, floor=np.cos(0.11), beyond=beyond)
        assert reachable.converged and reachable.value < 1e-15
        for floor in (np.cos(0.5), 1.0):
            blocked = solve(0.0, 1.0, floor=floor, beyond=beyond)
            assert blocked.status == sx.Status.NON_FINITE and "not finite" in blocked.message
            assert_allclose(blocked.point[0, 0], floor)
            assert np.isfinite(blocked.value) and blocked.evaluations < 5000
        hopeless = solve(0.0, 1.0, floor=2.0, beyond=beyond)
        assert hopeless.status == sx.Status.NON_FINITE and hopeless.point[0, 0] == 1
    for flat in (solve(0.3, 1.0, weight=0.0), solve(0.3, 0.3)):
        assert flat.converged and flat.steps == 0


def test_a_constant_step_is_halved_until_the_cost_is_finite():
    args = np.array([[0.0], [1.0]]), 1.0, 0.9, np.nan
    method = sx.SteepestDescent(sx.Constant(1.0))
    result = sx.minimize(fenced, np.eye(2, 1), args, method=method, max_steps=1, history=True)
    assert result.history.step_size[1] == 0.125 and result.steps == 1


@pytest.mark.slow
@pytest.mark.parametrize("cost", [lambda U: 2.5, lambda U: jnp.sum(U * U)])
def test_a_cost_that_is_constant_on_the_manifold_converges_at_once(rng, cost):
    result = sx.minimize(cost, rng.normal(size=(30, 4)))
    assert result.converged and result.steps == 0


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", METHODS, ids=oracles.name)
def test_a_wrong_gradient_stalls(rng, method):
    cost = sx.with_gradient(lambda U: (CASE_I(U), -jax.grad(CASE_I)(U)))
    start = oracles.point(rng, (4, 2))
    result = sx.minimize(cost, start, method=method)
    assert result.status == sx.Status.STALLED and result.steps < 1000
    assert result.value < CASE_I(start) + 1e-9


@pytest.mark.slow
def test_an_unbounded_cost_does_not_converge():
    result = sx.minimize(
        lambda x: x[1] * (2 + x[0][0]), (np.ones(3), 1.0), constrained=(True, False)
    )
    assert not result.converged and np.isfinite(result.value)


def test_a_narrowed_start_warns_once(float32):
    with pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        result = sx.minimize(oracles.distance, START, START.astype("float32"))
    assert len(caught) == 1 and caught[0].filename == __file__ and result.point.dtype == "float32"
    with warnings.catch_warnings(action="error"):
        sx.minimize(oracles.distance, START.tolist(), START.astype("float32"))


@pytest.mark.slow
def test_a_gradient_whose_squares_underflow_is_not_taken_for_zero(float32):
    def cost(u):
        return jnp.exp(80 * u[0])

    result = sx.minimize(cost, [1.0, 0.2])
    for _ in range(6):  # each restart takes a new unit
        assert not result.converged or result.point[0] < -0.999
        result = sx.minimize(cost, result.point)
    assert result.converged


@pytest.mark.slow
def test_a_trial_with_a_nan_gradient_leaves_no_trace_in_the_memory():
    result = sx.minimize(lambda u: u[1] - 0.1 * jnp.sqrt(u[1]), np.ones(3), method=sx.LBFGS())
    assert result.converged and result.point[1] == pytest.approx(0.05**2)
