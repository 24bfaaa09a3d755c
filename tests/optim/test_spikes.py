"""`adam` cuts a lone spike and nothing else, and `constrain` leaves its inner optimiser alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax._scan import scan
from tests import oracles


def path(optimizer, start, gradients):
    def step(carry, gradient):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (carry[0] + updates, state), carry[0] + updates

    return np.asarray(scan(step, (start, optimizer.init(start)), gradients)[1])


def step_lengths(optimizer, sizes):
    rng = np.random.default_rng(0)
    start, noise = oracles.point(rng, (24, 4)), rng.normal(size=(len(sizes), 24, 4))
    points = path(optimizer, start, sizes[:, None, None] * noise)
    return np.linalg.norm(np.diff(points, axis=0), axis=(1, 2))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("quiet", [1e-14, 1e-7, 1e-3, 0.0])
def test_the_cut_gives_way_when_large_gradients_persist(quiet):
    sizes = np.where(np.arange(200) < 100, quiet, 1.0)
    cut, uncut = (step_lengths(sx.optim.adam(1e-3, clip=clip), sizes) for clip in (True, False))
    assert_allclose(cut[105:], uncut[105:], rtol=0.3)


@pytest.mark.slow
def test_large_gradients_between_tiny_ones_still_move_the_weights():
    steps = np.arange(300)
    lengths = step_lengths(sx.optim.adam(1e-3), np.where((steps > 100) & (steps % 2), 1, 1e-14))
    assert lengths[110:].min() > 2e-4


def test_lone_spikes_are_cut_unless_that_is_turned_off():
    calm = np.ones(200)
    spiky = np.where(np.isin(np.arange(200), [50, 52, 120]), 1e5, calm)
    wanted = step_lengths(sx.optim.adam(1e-3), calm)[-20:]
    assert_allclose(step_lengths(sx.optim.adam(1e-3), spiky)[-20:], wanted, rtol=0.1)
    assert np.all(step_lengths(sx.optim.adam(1e-3, clip=False), spiky)[-20:] < wanted / 10)


def test_clip_is_no_threshold():
    with pytest.raises(TypeError, match="clip_by_global_norm"):
        sx.optim.adam(0.1, clip=1.0)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "inner",
    [
        optax.adamw(0.01),
        optax.inject_hyperparams(optax.adamw)(0.01),
        optax.flatten(optax.adam(0.01)),
    ],
)
def test_constrain_is_its_inner_optimiser_on_the_riemannian_gradient(rng, inner):
    U, gradients = oracles.point(rng, (6, 3)), rng.normal(size=(12, 6, 3))
    gradients[6] *= 1e6
    found = path(sx.optim.constrain(inner, retraction=sx.Polar()), U, gradients)
    state = inner.init(U)
    for gradient, V in zip(gradients, found, strict=True):
        step, state = inner.update(jnp.asarray(oracles.tangent(U, gradient)), state, U)
        U = oracles.polar(U + oracles.tangent(U, np.asarray(step)))
        assert_allclose(V, U, atol=1e-12)


@pytest.mark.slow
def test_wrapping_the_inner_optimiser_changes_no_bit_in_half_precision(float32):
    start, *gradients = sx.random_point(jax.random.key(0), (30, 16, 4), jnp.bfloat16)
    plain, wrapped = (
        path(sx.optim.constrain(inner), start, jnp.stack(gradients))
        for inner in (
            optax.sgd(0.01),
            optax.MultiSteps(optax.sgd(0.01), 1).gradient_transformation(),
        )
    )
    assert (plain == wrapped).all() and (plain[-1] != start).any()
