"""`parametrize` against the same optimiser on a parametrisation that is written out."""

import pathlib
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from tests import oracles
from tests.optim.training import stepper, train


def cayley(U, Z):
    """The n×n formula of Wen and Yin."""
    identity, Z = jnp.eye(len(U)), oracles.tangent(U, Z)
    half = (identity - U @ U.conj().T / 2) @ Z @ U.conj().T
    Omega = half - half.conj().T
    return jnp.linalg.solve(identity - Omega / 2, (identity + Omega / 2) @ U)


def qr(U, Z):
    Q, R = jnp.linalg.qr(U + oracles.tangent(U, Z))
    return Q * jnp.sign(jnp.diag(R))


def polar(U, Z):
    X = U + oracles.tangent(U, Z)
    identity = jnp.eye(X.shape[1])
    root, inverse_root = X.conj().T @ X, identity.astype(X.dtype)
    for _ in range(8):  # the iteration of Denman and Beavers, whose derivative is safe at Z = 0
        root, inverse_root = (
            (root + jnp.linalg.inv(inverse_root)) / 2,
            (inverse_root + jnp.linalg.inv(root)) / 2,
        )
    return X @ inverse_root


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "shape, is_complex, retraction, chart",
    [
        ((7, 3), True, None, cayley),
        ((5, 5), False, None, cayley),
        ((4, 4), True, None, cayley),
        ((60, 45), False, None, cayley),
        ((6, 1), False, None, cayley),
        ((7, 3), True, sx.QR(), qr),
        ((7, 3), True, sx.Polar(), polar),
        ((4, 4), False, sx.Polar(), polar),
    ],
)
def test_steps_equal_those_on_a_written_out_chart(rng, shape, is_complex, retraction, chart):
    start, target = oracles.point(rng, (2, *shape), is_complex)
    inner = optax.adamw(0.05, eps=1e-3, weight_decay=0.3)
    optimizer = sx.optim.parametrize(inner, retraction=retraction)
    path = train(optimizer, lambda U: oracles.distance(U, target), start, 12)

    def point(Z):
        return chart(start, start @ Z if shape[0] == shape[1] else Z)

    coordinates = train(inner, lambda Z: oracles.distance(point(Z), target), 0 * start, 12)
    assert_allclose(path[-1], point(coordinates[-1]), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("retraction", oracles.RETRACTIONS, ids=oracles.name)
def test_each_retraction_reaches_a_target_within_its_chart(rng, retraction):
    start = oracles.point(rng, (3, 6, 2))
    target = oracles.polar(start + 0.2 * rng.normal(size=start.shape))
    optimizer = sx.optim.parametrize(optax.sgd(0.2), retraction=retraction)
    end = train(optimizer, lambda U: oracles.distance(U, target), start, 300)[-1]
    assert_allclose(end, target, atol=1e-8)


def test_weight_decay_leads_back_to_the_start(rng):
    start, target = oracles.point(rng, (2, 4, 4))
    optimizer = sx.optim.parametrize(optax.adamw(0.05, weight_decay=1.0))
    carry = start, optimizer.init(start)
    for weight, steps in (1.0, 20), (0.0, 400):
        step = jax.jit(stepper(optimizer, lambda U, w=weight: w * oracles.distance(U, target)))
        for _ in range(steps):
            carry = step(carry)[0]
        assert (oracles.distance(carry[0], start) > 0.1) == bool(weight)
    assert_allclose(carry[0], start, atol=1e-6)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_follows_a_float32_master(dtype, float32):
    start, gradient = sx.random_point(jax.random.key(0), (2, 16, 16), dtype)
    optimizer = sx.optim.parametrize(optax.sgd(1e-4))  # a step is far below the spacing

    def end(U):
        return train(optimizer, lambda U: jnp.sum(U * gradient.astype(U.dtype)), U, 3000)[-1]

    half, single = end(start), end(sx.project(start.astype("float32")))
    assert half.dtype == dtype and np.abs(single - start).max() > 0.1
    assert_allclose(half.astype("float32"), single, atol=jnp.finfo(dtype).eps)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("shape", [(20, 5), (48, 48), (200, 40)])
@pytest.mark.parametrize("rate", [1e3, 0.1])
def test_a_run_far_into_the_chart_stays_feasible(rng, shape, rate, float32):
    start, G = sx.random_point(jax.random.key(0), (2, *shape))
    path = train(sx.optim.parametrize(optax.adam(rate)), lambda U: jnp.sum(G * U), start, 100)
    assert max(map(oracles.infeasibility, np.asarray(path))) < 1e-5 * shape[1] ** 0.5


def test_the_weights_and_the_state_can_both_be_donated():
    U, optimizer = sx.random_point(jax.random.key(0), (3, 3)), sx.optim.parametrize(optax.sgd(0.1))
    first, state = np.array(U), optimizer.init(U)
    _, state = jax.jit(lambda x: stepper(optimizer, jnp.sum)(x)[0], donate_argnums=0)((U, state))
    assert_array_equal(state.origin, first)


def loss(params):
    return oracles.CASE_I(params["U"]) + params["R"][0, 1] + jnp.sum((params["b"] - 1) ** 2)


def test_stored_state_of_format_1_continues():
    """The fixture holds users' stored data: never write it again to make this test pass.

    It has the parameters and the state after two steps, and the parameters after a third.
    """
    stored = pathlib.Path(__file__).with_name("state_format_1_parametrize.pickle").read_bytes()
    carry, expected = pickle.loads(stored)
    optimizer = sx.optim.parametrize(
        optax.adamw(0.1), constrained={"U": True, "R": True, "b": False}
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(carry[1], optimizer.init(carry[0]))
    assert carry[1]._fields == ("origin", "coordinates", "inner")
    chex.assert_trees_all_close(stepper(optimizer, loss)(carry)[1], expected, rtol=0, atol=1e-13)
