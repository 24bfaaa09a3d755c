"""What Newton's model tells apart: symmetries, soft directions, saddles and wrong gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import stiefax as sx
from benchmarks import graphs
from tests import oracles

POSE = sx.Rotations(), False
everywhere = pytest.mark.parametrize("jit", [False, True])


def misfit(x, X, Y):
    return jnp.sum((X @ x[0].mT + x[1][..., None, :] - Y) ** 2)


def site(rng, offset, stack=()):
    """Return scans far from the origin, the best pose, and the best one that does not turn."""
    P = 10 * rng.normal(size=(*stack, 30, 3))
    turns = Rotation.from_rotvec(0.2 * rng.normal(size=(*stack, 3))).as_matrix()
    X, Y = P + offset, P @ turns.mT + offset + 0.01 * rng.normal(size=P.shape)
    means = X.mean(-2), Y.mean(-2)
    R = oracles.polar((Y - means[1][..., None, :]).mT @ (X - means[0][..., None, :]))
    best = R, means[1] - (R @ means[0][..., None])[..., 0]
    return (X, Y), best, (np.eye(3) + 0 * R, means[1] - means[0])


@pytest.mark.mostly_slow
@everywhere
def test_a_solve_goes_on_along_a_soft_and_curved_valley(rng, jit):
    args, best, unturned = site(rng, 3e6)
    result = sx.minimize(misfit, unturned, args, constrained=POSE, jit=jit)
    assert result.converged and "singular" not in result.message and result.steps < 200
    assert_allclose(result.point[0], best[0], atol=1e-6)


def test_the_checks_of_a_point_ask_the_same_model(rng):
    args, best, unturned = site(rng, 3e6)
    assert not sx.check_critical(misfit, unturned, args, constrained=POSE).is_critical
    assert sx.check_critical(misfit, unturned, args, constrained=POSE, rtol=1e-5).is_critical
    assert sx.classify(misfit, unturned, args, constrained=POSE).kind == "not critical"
    found = sx.classify(misfit, best, args, constrained=POSE)
    assert (found.kind, found.nullity) == ("minimum", 0)


@pytest.mark.slow
def test_a_table_names_an_end_that_only_its_gradient_let_pass(rng):
    args, _, unturned = site(rng, 3e6)
    starts = jax.tree.map(lambda x: x[None], unturned)
    table = sx.map_basins(misfit, starts, args, constrained=POSE, method=sx.SteepestDescent())
    assert list(table.kinds) == ["not critical"]
    table = sx.map_basins(misfit, starts, args, constrained=POSE, method=sx.LBFGS())
    assert list(table.kinds) == ["minimum"]


@pytest.mark.slow
def test_many_soft_directions_in_a_large_problem(rng):
    args, best, unturned = site(rng, 3e6, (40,))
    assert not sx.check_critical(misfit, unturned, args, constrained=POSE).is_critical
    assert not sx.minimize(misfit, unturned, args, constrained=POSE, max_steps=300).converged

    def residual(x):
        return args[0] @ x[0].mT + x[1][:, None] - args[1]

    fit = sx.least_squares(residual, unturned, constrained=POSE)
    assert fit.converged and fit.steps < 100
    assert sx.check_critical(misfit, fit.point, args, constrained=POSE).is_critical
    assert_allclose(fit.point[0], best[0], atol=1e-6)


@pytest.mark.slow
def test_a_pose_graph_with_edges_that_are_far_surer_than_the_others(rng):
    graph, mask = graphs.generated(150), {"R": sx.Rotations(), "t": False}

    def solved(factor):
        factors = np.where(np.arange(len(graph.tails)) % 29 == 3, factor, 1)
        heavy = graph._replace(translation_weights=factors * graph.translation_weights)
        fit = sx.least_squares(graphs.residuals, graphs.odometry(graph), (heavy,), constrained=mask)
        assert fit.converged
        return (fit.point["t"] - fit.point["t"][0]) @ fit.point["R"][0]

    assert_allclose(solved(1e9), solved(1e4), atol=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_each_entry_of_a_long_free_leaf_has_a_unit_of_its_own(rng, dtype):
    J, b, units = rng.normal(size=(600, 300)), rng.normal(size=600), 10 ** rng.uniform(-9, 9, 300)
    args = (J * units).astype(dtype), b.astype(dtype)
    result = sx.minimize(
        lambda x, J, b: jnp.sum((J @ x - b) ** 2), np.zeros(300, dtype), args, constrained=False
    )
    assert result.converged and result.evaluations < 500
    assert_allclose(result.point * units, np.linalg.lstsq(J, b)[0], atol=1e-4)


def test_what_float32_cannot_pin_down_stalls_with_advice(rng):
    A = oracles.symmetric(rng, -np.r_[1e8, 3, 2, np.linspace(1, 0, 17)]).astype("float32")
    result = sx.minimize(lambda U: jnp.sum(U * (A @ U)), rng.normal(size=(20, 3)).astype("float32"))
    assert result.status == sx.Status.STALLED and "centre or scale" in result.message


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("noise", [0.1, 0])
@pytest.mark.parametrize("rows", [5, 80])
@pytest.mark.parametrize("mask", [(True, False), False], ids=["orthonormal", "free"])
def test_a_symmetry_converges_and_is_mentioned(rng, mask, rows, noise, dtype):
    M = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, rows))
    M = (M + noise * rng.normal(size=M.shape)).astype(dtype)
    start = rng.normal(size=(rows, 2)).astype(dtype), rng.normal(size=(2, rows)).astype(dtype)

    def cost(x):
        return jnp.sum((x[0] @ x[1] - M) ** 2)

    result = sx.minimize(cost, start, constrained=mask)
    assert result.converged and "singular" in result.message
    assert sx.check_critical(cost, result.point, constrained=mask).is_critical
    least = np.sum(np.linalg.svdvals(M.astype(float))[2:] ** 2)
    assert_allclose(result.value, least, rtol=1e-5, atol=1e-10 * np.sum(M**2))


def test_a_degenerate_minimum_of_free_entries_converges():
    def powell(x):
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    result = sx.minimize(powell, np.array([3.0, -1, 0, 1]), constrained=False)
    assert result.converged and abs(result.point).max() < 1e-6 and result.steps < 1000


def test_the_message_says_what_was_checked(rng):
    start, args, _ = oracles.eigenproblem(rng)
    for options, words in [
        ({}, "Newton's model"),
        ({"rtol": 1e-9}, "Newton's model"),
        ({"rtol": 1e-6}, "no negative curvature"),
        ({"atol": 1e-6}, "Nothing else"),
        ({"method": sx.SteepestDescent()}, "Nothing else"),
    ]:
        result = sx.minimize(oracles.brockett, start, args, **options)
        assert result.converged and words in result.message and "singular" not in result.message


@pytest.mark.mostly_slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_an_explicit_rtol_as_tight_as_the_default_keeps_the_whole_check(rng, is_traced):
    args, best, unturned = site(rng, 3e6)

    def solve(rtol):
        return sx.minimize(misfit, unturned, args, constrained=POSE, rtol=rtol)

    solve = jax.jit(solve) if is_traced else solve
    for rtol in 1e-9, 1e-10:
        assert_allclose(solve(rtol).point[0], best[0], atol=1e-6)
    assert solve(1e-8).steps == 0


_A = np.diag(np.arange(1.0, 7))
WRONG_GRADIENTS = {
    "empty": sx.external(lambda u: (u @ _A @ u, np.zeros(6))),
    "stopped": lambda u: u @ _A @ u + jax.lax.stop_gradient(u.sum()),
    "out of range": lambda u: u @ _A @ u + 3 * u[np.arange(1, 7)].sum(),
    "too small": sx.with_gradient(lambda u: (u @ _A @ u, _A @ u)),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method, jit", [(None, False), (sx.SteepestDescent(), True)])
@pytest.mark.parametrize("name", WRONG_GRADIENTS)
def test_a_gradient_that_is_not_the_costs_is_named(rng, name, method, jit):
    result = sx.minimize(WRONG_GRADIENTS[name], rng.normal(size=6), method=method, jit=jit)
    assert not result.converged
    assert "contradict" in result.message and "check_gradient" in result.message


def test_noise_in_the_values_is_no_wrong_gradient(rng):
    noisy = sx.external(lambda u: (u @ _A @ u + 1e-8 * np.sin(1e12 * u.sum()), 2 * _A @ u))
    for start in rng.normal(size=(10, 6)):
        assert "contradict" not in sx.minimize(noisy, start).message


@pytest.mark.mostly_slow
@everywhere
@pytest.mark.parametrize("dtype", ["complex128", "complex64"])
def test_a_squared_modulus_at_zero_hides_no_saddle(dtype, jit):
    levels, start = np.arange(40, dtype=np.finfo(dtype).dtype), np.eye(40, dtype=dtype)[0]

    def cost(u):
        return jnp.sum(levels * (u.real**2 + u.imag**2)) - 7.5 * abs(u[7]) ** 2

    assert sx.classify(cost, start).index == 2
    assert_allclose(sx.minimize(cost, start, jit=jit).value, -0.5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("by_squares", [False, True])
def test_leaves_of_every_form_under_strict_promotion(rng, by_squares, strict):
    best = oracles.point(rng, (2, 3, 2), True), oracles.gaussian(rng, (2,), True), np.ones(3)
    units, options = np.array([1e-6, 1, 1e6]), {"constrained": (True, False, False)}

    def residual(x):
        return x[0] - best[0], x[1] - best[1], x[2] * units - best[2]

    def cost(x):
        return sum(jnp.sum(abs(r) ** 2) for r in residual(x))

    @jax.jit
    def solved(x):
        solve, function = (sx.least_squares, residual) if by_squares else (sx.minimize, cost)
        result = solve(function, x, **options)
        return result, sx.check_critical(cost, result.point, **options).is_critical

    result, is_critical = solved((best[0] + 0.2, np.zeros(2, complex), np.zeros(3)))
    assert result.converged and is_critical
    jax.tree.map(assert_allclose, result.point, (*best[:2], 1 / units))


@pytest.mark.parametrize("rtol", [None, 1e-3])
def test_a_saddle_of_free_entries_is_left_from_beside_it(rtol):
    def cost(x):
        return 1 + (x[0] - 1) ** 2 + ((x[1] - 1e6) ** 2 - 1) ** 2

    for error in 0, 1e-9, 1e-4, 3e-3:
        result = sx.minimize(cost, np.array([1 + error, 1e6]), constrained=False, rtol=rtol)
        assert result.converged and result.value < 1.9
