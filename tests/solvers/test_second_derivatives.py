"""What the manual calls differentiable agrees with differences, to second order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.terms import L1, L21, AtMost, Equal, Max, Proximal
from tests import oracles

RNG = np.random.default_rng(0)
B, W = np.array([4.0, -0.5, 5.0, 0.2]), RNG.normal(size=4)
U, X = oracles.point(RNG, (4, 2)), RNG.normal(size=(4, 2))
Z = oracles.tangent(U, X)


def solved(*terms, b=B, **options):
    def cost(u):
        return u[0] ** 4 - b @ u, jnp.sin(u).sum()

    result = sx.minimize(cost, np.ones(4), terms=terms, has_aux=True, rtol=1e-12, **options)
    duals = sum(jnp.sum(y) for y in result.duals)
    return jnp.stack([result.value, W @ result.point, result.aux, duals])


def box(t):
    return Proximal(lambda z: 0.0, lambda z, _: jnp.clip(z, -t, t))


def norm(t):
    return Proximal(lambda z: t * jnp.abs(z).sum(), lambda z, s: z - jnp.clip(z, -t * s, t * s))


def fitted(t):
    result = sx.least_squares(lambda u: u**3 + u - t * B, B, loss="soft_l1", f_scale=t, rtol=1e-12)
    return jnp.stack([result.value, W @ result.point])


QUANTITIES = {
    "project": lambda t: sx.project(U + t * X),
    "rotation": lambda t: sx.project(np.diag([3.0, -1.0]) + t * X[:2], sx.Rotations()),
    "data": lambda t: solved(b=B + t * W),
    "metric": lambda t: solved(constrained=sx.Generalized(jnp.eye(4) + t * np.outer(W, W))),
    "scale": lambda t: solved(constrained=sx.Scaled(t)),
    "L1": lambda t: solved(L1(t)),
    "L21": lambda t: solved(L21(t, of=lambda u: u.reshape(2, 2))),
    "Max": lambda t: solved(Max(lambda u: 5 * t * u)),
    "Equal": lambda t: solved(Equal(lambda u: u[1] - t**2)),
    "AtMost": lambda t: solved(AtMost(lambda u: u[2] - t)),
    "box": lambda t: solved(box(t)),
    "Proximal": lambda t: solved(norm(t)),
    "least_squares": fitted,
    "exp": lambda t: sx.geodesics.exp(U, t * Z),
    "log": lambda t: sx.geodesics.log(U, sx.project(U + t * Z / 2)),
    "distance at 0": lambda t: sx.geodesics.distance(U, sx.geodesics.exp(U, (t - 0.6) * Z)) ** 2,
    "mean": lambda t: sx.geodesics.mean(
        jnp.stack([U[:, :1], sx.project(U + t * Z / 2)[:, :1]]), weights=jnp.array([1.0, t])
    ),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", QUANTITIES)
def test_first_and_second_derivatives(name):
    """The slope is checked against differences of values, and the curvature against its own."""

    def first(t):
        return jax.jvp(QUANTITIES[name], (t,), (1.0,))

    both, step = jax.jit(lambda t: jax.jvp(first, (t,), (1.0,))), 1e-4
    (below, _), (_, found), (above, _) = (both(0.6 + x) for x in (-step, 0, step))
    for low, high, derivative in zip(below, above, found, strict=True):
        assert_allclose(derivative, (high - low) / (2 * step), rtol=1e-5, atol=1e-5)
    assert np.abs(found[1]).max() > 1e-3
