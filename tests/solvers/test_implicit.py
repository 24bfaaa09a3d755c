import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles


def assert_matches_differences(function, x, direction):
    function, h = jax.jit(function), 1e-4
    expected = (function(x + h * direction) - function(x - h * direction)) / (2 * h)
    assert abs(expected) > 1e-3
    assert_allclose(jax.jvp(function, (x,), (direction,))[1], expected, rtol=1e-6)
    assert_allclose(np.sum(jax.grad(function)(x) * direction).real, expected, rtol=1e-6)


@jax.custom_vjp
def opaque(U, A, mu):
    return oracles.brockett(U, A, mu)


opaque.defvjp(lambda *x: (opaque(*x), x), lambda x, g: jax.vjp(oracles.brockett, *x)[1](g))
own_gradient = sx.with_gradient(jax.value_and_grad(oracles.brockett))

WAYS = {
    "args": lambda A, mu: (oracles.brockett, (A, mu)),
    "closure": lambda A, mu: (lambda U: oracles.brockett(U, A, mu), ()),
    "built in": lambda A, mu: (sx.costs.brockett(A, mu), ()),
    "custom_vjp": lambda A, mu: (opaque, (A, mu)),
    "own gradient": lambda A, mu: (own_gradient, (A, mu)),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_derivatives_agree_with_differences(rng, way, strict):
    start, (A, mu), _ = oracles.eigenproblem(rng, 6, 2)
    weights = rng.normal(size=start.shape)

    def outer(A):
        cost, args = WAYS[way](A, mu)
        result = sx.minimize(cost, start, args, rtol=1e-13)
        return jnp.sum(weights * result.point**2) + result.value / 10

    assert_matches_differences(outer, A, rng.normal(size=A.shape))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_a_principal_subspace_has_the_derivative_of_its_projector(rng, dtype):
    start, (A, _), _ = oracles.eigenproblem(rng, 20, 3, dtype)
    weights = oracles.gaussian(rng, A.shape, dtype is complex)

    def outer(U):
        return jnp.sum(weights * (U @ U.conj().T)).real

    def through_solve(A):
        return outer(sx.minimize(oracles.brockett, start, (A, np.ones(3))).point)

    expected = jax.grad(lambda A: outer(jnp.linalg.eigh(A)[1][:, :3]))(A)
    assert_allclose(jax.grad(through_solve)(A), expected, atol=1e-6)


@pytest.mark.slow
def test_derivatives_of_a_batch_of_problems_with_free_leaves_and_aux(rng):
    def cost(x, target):
        value = oracles.distance(x["U"], target) + (x["t"] - target.sum()) ** 2
        return value, (x["t"] * x["U"][0, 0] + target[1, 1], jnp.int32(3))

    def through_solve(target):
        start, mask = {"U": np.eye(4, 2), "t": 0.0}, {"U": True, "t": False}
        return sx.minimize(cost, start, target, constrained=mask, has_aux=True).aux[0]

    def closed_form(target):
        left, _, right = jnp.linalg.svd(target, full_matrices=False)
        return target.sum() * (left @ right)[0, 0] + target[1, 1]

    targets = rng.normal(size=(3, 4, 2))
    found, expected = (
        jax.jit(jax.vmap(jax.grad(f)))(targets) for f in (through_solve, closed_form)
    )
    assert_allclose(found, expected, atol=1e-6)


def test_a_saddle_has_a_derivative_and_the_start_has_none(rng):
    def row(A, start):
        return sx.minimize(oracles.brockett, start, (A, np.ones(1)), atol=1e-12).point[:, 0]

    change = oracles.symmetric(rng, np.arange(4.0))
    start = np.eye(4)[:, 1:2]
    found = jax.jvp(row, (oracles.PAPER_A, start), (change, np.ones((4, 1))))[1]
    assert_allclose(found, change[:, 1] / np.array([1, np.inf, -1, -2]), atol=1e-9)


@pytest.mark.slow
def test_second_derivative_of_the_value(rng):
    start, (A, mu), _ = oracles.eigenproblem(rng, 5, 1)
    B = oracles.symmetric(rng, np.arange(5.0))
    found = jax.hessian(lambda t: sx.minimize(oracles.brockett, start, (A + t * B, mu)).value)(0.0)
    assert_allclose(found, jax.hessian(lambda t: jnp.linalg.eigh(A + t * B)[0][0])(0.0), rtol=1e-6)


@pytest.mark.slow
def test_an_unconverged_solve_gives_the_partial_derivative_of_its_value(rng):
    start, (A, mu), _ = oracles.eigenproblem(rng)

    def value(A):
        result = sx.minimize(oracles.brockett, start, (A, mu), max_steps=2)
        return result.value, result

    gradient, result = jax.grad(value, has_aux=True)(A)
    assert not result.converged
    assert_allclose(gradient, (result.point * mu) @ result.point.T, atol=1e-13)


@pytest.mark.slow
def test_no_tracer_leaks(rng, strict):
    start, (A, mu), _ = oracles.eigenproblem(rng, 4, 2)

    def least(A):
        method = sx.TrustRegion(preconditioner=lambda U, Z: Z / A[0, 0])
        return sx.minimize(lambda U: oracles.brockett(U, A, mu), start, method=method).value

    with jax.check_tracer_leaks():
        gradient = jax.jit(jax.grad(least))(A)
    assert_allclose(np.trace(gradient), mu.sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "dtype, rtol, error", [(float, 1e-6, 1e-4), (float, None, 1e-7), ("f4", None, 1e-3)]
)
def test_flat_directions_never_amplify_the_solvers_error(rng, dtype, rtol, error):
    chain = np.diag(np.linspace(-1, 1, 30) ** 2) - np.eye(30, k=1) - np.eye(30, k=-1)
    weights = rng.normal(size=(30, 1))

    def through_solve(A, start):
        U = sx.minimize(oracles.brockett, start, (A, np.ones(4, dtype)), rtol=rtol).point
        return jnp.sum(weights * U**2)

    expected = jax.grad(lambda A: jnp.sum(weights * jnp.linalg.eigh(A)[1][:, :4] ** 2))(chain)
    starts = rng.normal(size=(100, 30, 4)).astype(dtype)
    found = jax.jit(jax.vmap(jax.grad(through_solve), (None, 0)))(chain.astype(dtype), starts)
    assert np.abs(found - expected).max() < error * np.abs(expected).max()
