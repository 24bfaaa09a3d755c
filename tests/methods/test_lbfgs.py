"""The scaling that L-BFGS learns, and its two forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax._values import value_class
from tests import oracles


@value_class
class Ring(sx.LBFGS):
    """Keeps to the general form, whatever the memory."""

    def traced(self, space):
        return self


@pytest.mark.slow
@pytest.mark.parametrize("shape, is_complex", [((9, 3), True), ((5, 5), False)])
def test_a_memory_of_one_takes_the_steps_of_the_general_form(rng, shape, is_complex):
    A, mu = oracles.symmetric(rng, np.arange(shape[0]), is_complex), np.arange(1.0, shape[1] + 1)
    start = oracles.point(rng, shape, is_complex)
    short, general = (
        sx.minimize(oracles.brockett, start, (A, mu), method=kind(1), max_steps=10, history=True)
        for kind in (sx.LBFGS, Ring)
    )
    assert short.evaluations == general.evaluations and short.steps == 10
    assert_allclose(short.history.step_size, general.history.step_size, rtol=1e-7)
    assert_allclose(short.point, general.point, atol=1e-8)


def close_eigenvalues(rng):
    A = oracles.symmetric(rng, np.r_[1, 1.01, 1.02, np.linspace(3, 20, 37)])
    return oracles.brockett, (A, np.array([3.0, 2, 1])), 3 + 2.02 + 1.02


def uneven_rows(rng):
    d = np.geomspace(1, 30, 40)[:, None]
    return lambda U, B: oracles.distance(d * U, B), (d * oracles.point(rng, (40, 3)),), 0


@pytest.mark.slow
@pytest.mark.parametrize("problem", [close_eigenvalues, uneven_rows])
def test_the_learnt_scaling_saves_two_thirds_of_the_gradients(rng, problem):
    (cost, args, least), start = problem(rng), oracles.point(rng, (40, 3))
    scaled, unscaled = (
        sx.minimize(cost, start, args, method=method, atol=1e-7)
        for method in (None, sx.LBFGS(preconditioner=lambda U, Z: Z))
    )
    assert scaled.converged and unscaled.converged
    assert_allclose(scaled.value, least, atol=1e-10)
    assert 3 * scaled.evaluations < unscaled.evaluations


@pytest.mark.slow
def test_no_start_is_slowed_by_a_direction_that_moves_nothing(rng):
    noise = rng.normal(size=(100, 100))
    A = noise + noise.T
    result = sx.multistart(lambda U: jnp.sum(U * (A @ U)), rng.normal(size=(100, 100, 1)))
    assert result.converged.all()
    assert_allclose(result.value, np.linalg.eigvalsh(A)[0])
    assert result.evaluations.max() < 2 * np.median(result.evaluations)
