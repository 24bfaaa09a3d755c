import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles

T = np.linspace(0, 3, 40)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.sin(50 * T) + (np.arange(40) % 9 == 4)


def decay(x, y):
    return x[0] * jnp.exp(-x[1] * T) + x[2] - y


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_it_agrees_with_scipy(loss):
    options = {"args": (Y,), "loss": loss, "f_scale": 0.3}
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-14)
    expected = scipy.optimize.least_squares(jax.jit(decay), np.ones(3), **options, **tight)
    result = sx.least_squares(decay, np.ones(3), constrained=False, **options)
    assert result.converged and result.value == pytest.approx(expected.cost, rel=1e-9)
    assert_allclose(result.point, expected.x, rtol=1e-5)


def test_complex_procrustes_with_a_tree_of_residuals_and_aux(rng):
    A, B = oracles.gaussian(rng, (2, 3, 8), True)

    def residual(U):
        return {"first": (U @ A - B)[:, :3], "rest": (U @ A - B)[:, 3:]}, U[0, 0]

    result = sx.least_squares(residual, np.eye(3, dtype=complex), has_aux=True)
    assert result.converged and result.aux == result.point[0, 0]
    assert_allclose(result.point, oracles.polar(B @ A.conj().T), atol=1e-6)


def test_a_zero_residual_with_a_term():
    def residual(x):
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    start = np.array([-1.2, 1])
    result = sx.least_squares(residual, start, constrained=False)
    assert result.converged and result.steps < 60
    assert_allclose(result.point, 1, atol=1e-6)
    term = sx.terms.Equal(lambda x: x[0] - 0.5)
    bound = sx.least_squares(residual, start, constrained=False, terms=[term])
    assert bound.converged
    assert_allclose(bound.point, [0.5, 0.25], atol=1e-5)


@pytest.mark.slow
def test_derivatives_through_the_solve():
    @jax.jit
    def rate(y, f_scale):
        options = {"loss": "cauchy", "f_scale": f_scale, "constrained": False, "rtol": 1e-12}
        return sx.least_squares(decay, np.ones(3), (y,), **options).point[1]

    step, (by_data, by_scale) = 1e-5, jax.grad(rate, (0, 1))(Y, 0.3)
    assert_allclose(
        by_data @ T, (rate(Y + step * T, 0.3) - rate(Y - step * T, 0.3)) / (2 * step), rtol=1e-5
    )
    assert_allclose(by_scale, (rate(Y, 0.3 + step) - rate(Y, 0.3 - step)) / (2 * step), rtol=1e-5)


@pytest.mark.parametrize(
    "residual, options, message",
    [
        (jnp.sin, {"loss": "l1"}, "soft_l1"),
        (jnp.sin, {"f_scale": 0}, "f_scale"),
        (jnp.argsort, {}, "floating"),
        (lambda x: x[:0], {}, "empty"),
        (jnp.sin, {"has_aux": True}, "pair"),
    ],
)
def test_bad_input(residual, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sx.least_squares(residual, np.ones(3), **options)


_X = np.linspace(50, 125, 16)
# Models of Moré, Garbow and Hillstrom (1981), with the parameters of their data, and far starts.
HARD = {
    "saturation": (lambda b: b[0] * (1 - jnp.exp(-b[1] * _X)), [200, 0.02], [500, 1e-4]),
    "thermistor": (
        lambda b: b[0] * jnp.exp(b[1] / (_X + b[2])),
        [0.006, 6000, 340],
        [0.02, 4e3, 250],
    ),
    "peak": (lambda b: b[0] * jnp.exp(-(((_X - b[1]) / b[2]) ** 2)), [0.4, 85, 6], [0.1, 110, 15]),
    "quotient": (lambda b: (b[0] + b[1] * _X) / (1 + b[2] * _X**2), [2, 0.1, 1e-4], [1, 1, 1e-3]),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name, jit", [*((name, False) for name in HARD), ("thermistor", True)])
def test_hard_regressions_take_the_same_steps_in_any_units(rng, name, jit):
    (model, truth, start), steps = HARD[name], []
    y = model(np.array(truth))
    for units in 10 ** rng.uniform(-9, 9, (3, len(start))):
        fit = sx.least_squares(
            lambda b, units: model(b * units) - y,
            start / units,
            (units,),
            constrained=False,
            jit=jit,
        )
        assert fit.converged
        assert_allclose(abs(fit.point * units), truth, rtol=1e-8)  # a width has no sign
        steps.append(int(fit.steps))
    assert max(steps) < min(200, 1.2 * min(steps) + 5)


def test_float32_fits_what_the_normal_equations_would_lose():
    J, truth = np.vander(np.linspace(1, 2, 30), 4), np.arange(1.0, 5)  # its condition is 1700
    args = J.astype("float32"), (J @ truth).astype("float32")
    fit = sx.least_squares(
        lambda x, J, b: J @ x - b, np.zeros(4, "float32"), args, constrained=False
    )
    assert fit.converged and fit.steps < 20
    assert_allclose(fit.point, truth, rtol=2e-3)
