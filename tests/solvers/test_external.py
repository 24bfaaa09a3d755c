import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles


class Brockett:
    """It takes NumPy arrays alone, and counts its calls."""

    calls = 0

    def __call__(self, U, A, mu):
        assert type(U) is np.ndarray
        self.calls += 1
        return np.sum(mu * (U.conj() * (A @ U)).real), 2 * (A @ U * mu).conj()

    def hessian(self, U, V, A, mu):
        self.calls += 1
        return 2 * (A @ V * mu).conj()


@pytest.mark.parametrize("has_hessian", [False, True])
@pytest.mark.parametrize("method", [None, *oracles.METHODS], ids=oracles.name)
def test_the_evaluations_are_the_calls(rng, method, has_hessian, compilations):
    (start, args, least), function = oracles.eigenproblem(rng), Brockett()
    cost = sx.external(function, function.hessian if has_hessian else None)
    result = sx.minimize(cost, start, args, method=method)
    assert result.converged and result.value == pytest.approx(least)
    assert result.evaluations == function.calls and not compilations


def test_float64_without_x64(rng, float32):
    start, args, least = oracles.eigenproblem(rng)
    result = sx.minimize(sx.external(Brockett()), start, args)
    assert result.point.dtype == np.float64 and result.value == pytest.approx(least, rel=1e-12)


def test_a_numpy_preconditioner_and_term(rng):
    start, args, least = oracles.eigenproblem(rng)
    cost, inverse = sx.external(Brockett()), np.linalg.inv(args[0])
    method = sx.LBFGS(preconditioner=lambda U, V, *_: inverse @ np.asarray(V))
    assert sx.minimize(cost, start, args, method=method).value == pytest.approx(least)
    expected = sx.minimize(
        oracles.brockett, start, args, terms=[sx.terms.Equal(lambda U, *_: U[0, :1] - 0.3)]
    )
    term = sx.terms.Equal(lambda U, *_: np.asarray(U)[0, :1] - 0.3)
    result = sx.minimize(cost, start, args, terms=[term])
    assert result.converged and result.value == pytest.approx(float(expected.value), rel=1e-6)


def test_the_other_functions(rng):
    (start, args, least), cost = oracles.eigenproblem(rng, 4, 2), sx.external(Brockett())
    assert sx.check_gradient(cost, start, args)
    best = sx.multistart(cost, oracles.point(rng, (3, 4, 2)), args).best()
    assert best.value == pytest.approx(least)
    assert sx.check_critical(cost, best.point, args).is_critical
    assert sx.classify(cost, best.point, args).index == 0
    with pytest.raises(ValueError, match="degree"):
        sx.certify(cost, best.point, args)


@pytest.mark.slow
def test_the_functions_of_a_landscape(rng):
    A, starts = np.diag([1.0, 2.0, 3.0]), rng.normal(size=(40, 3))
    cost = sx.external(lambda u: (u @ A @ u, 2 * A @ u))
    assert_allclose(sx.map_basins(cost, starts[:10]).values, 1)
    assert set(np.round(sx.critical_points(cost, starts).values, 6)) == {1, 2, 3}
    assert_allclose(sx.transitions(cost, starts[:6]).saddles.values, 2)


@pytest.mark.slow
def test_it_is_called_back_from_a_compiled_loop(rng):
    (start, args, least), cost = oracles.eigenproblem(rng), sx.external(Brockett())
    solve = jax.jit(jax.vmap(lambda x, args: sx.minimize(cost, x, args).value, (0, None)))
    assert_allclose(solve(jnp.stack([start, -start]), args), least)
    assert sx.minimize(cost, start, args, jit=True).value == pytest.approx(least)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", ["auto", True])
def test_an_exception_comes_out_as_itself(rng, jit):
    (start, args, _), function = oracles.eigenproblem(rng), Brockett()

    def failing(*inputs):
        if function.calls == 5:
            raise KeyError("mine")
        return function(*inputs)

    with pytest.raises(KeyError, match="mine"):
        sx.minimize(sx.external(failing), start, args, jit=jit)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda u: 1.0, "value, gradient"),
        (lambda u: (u, u), "value"),
        (lambda u: (1j, u), "value"),
        (lambda u: (1.0, u[:2]), "gradient"),
        (lambda u: (1.0, None), "gradient"),
        (lambda u: (1.0, 1j * u), "gradient"),
    ],
)
def test_a_wrong_output_is_named(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sx.minimize(sx.external(function), np.ones(3))


def test_a_long_stack_arrives_in_row_order(rng):
    targets, layouts = oracles.point(rng, (80, 3, 2)), set()

    def cost(U):
        layouts.add(U.flags.c_contiguous)
        return np.sum((U - targets) ** 2), 2 * (U - targets)

    result = sx.minimize(sx.external(cost), targets + 0.3 * rng.normal(size=targets.shape))
    assert result.converged and layouts == {True}
    assert np.abs(result.point - targets).max() < 1e-6
