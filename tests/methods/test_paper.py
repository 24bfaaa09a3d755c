import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles
from tests.oracles import CASE_I, CASE_II, PAPER_A, PAPER_STARTS

RUNS = list(zip([CASE_I] * 3 + [CASE_II], PAPER_STARTS, [4, 4, 5, 3], strict=True))


def run(cost, start, step):
    method = sx.SteepestDescent(step)
    return sx.minimize(cost, start, method=method, rtol=0, max_steps=300, history="points")


@pytest.mark.mostly_slow
@pytest.mark.parametrize("cost, start, value", RUNS)
@pytest.mark.parametrize(
    "step", [sx.Constant(0.1), sx.Armijo(), sx.BarzilaiBorwein()], ids=oracles.name
)
def test_the_four_runs_reach_the_papers_values(cost, start, value, step):
    result = sx.minimize(cost, start, method=sx.SteepestDescent(step))
    assert result.converged
    assert_allclose(result.value, value, atol=1e-12)


def test_runs_one_and_three_reach_the_papers_limits():
    e = np.eye(4)
    first, third = (run(CASE_I, PAPER_STARTS[i], sx.Constant(0.1)).point for i in (0, 2))
    assert_allclose(first.T, [-e[1], e[0]], atol=1e-9)
    assert_allclose(third.T, [-e[2], -e[0]], atol=1e-9)
    assert not third[1].any()


def test_armijo_comes_near_the_papers_frame_in_case_two():
    frame = run(CASE_II, PAPER_STARTS[3], sx.Armijo(0.25, shrink=0.5, slope=0.1)).point[:2]
    assert_allclose(frame, [[0.9786243, 0.2056559], [0.2056559, -0.9786243]], atol=1e-3)


@pytest.mark.parametrize("length", [0.1, optax.piecewise_constant_schedule(0.125, {3: 0.5})])
def test_every_iterate_is_the_papers(rng, length):
    history = run(CASE_I, oracles.point(rng, (4, 2)), sx.Constant(length)).history
    assert len(history.value) == 301
    for k, U in enumerate(np.asarray(history.point[:30])):
        gradient = oracles.tangent(U, 2 * PAPER_A @ U * [1, 2])
        step, rows = float(length(k)) if callable(length) else length, sx.charts.select_rows(U)
        Omega = oracles.dense_generator(U, -step * gradient, rows.tolist())
        assert_allclose(history.point[k + 1], oracles.dense_cayley(U, Omega), atol=1e-12)
        assert_allclose(history.grad_norm[k], np.linalg.norm(gradient))
        assert_allclose(history.step_size[k + 1], step)


def test_armijo_backtracks_from_its_initial_length(rng):
    history = run(CASE_I, oracles.point(rng, (4, 2)), sx.Armijo(4.0, 0.25, 0.3)).history
    lengths = np.asarray(history.step_size[1:20])
    assert np.isin(lengths, 4 * 0.25 ** np.arange(6)).all()
    assert (np.diff(history.value[:20]) <= -0.3 * lengths * history.grad_norm[:19] ** 2).all()
