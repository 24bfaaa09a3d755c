import socket
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from tests import oracles
from tests.oracles import CASE_I


def assert_agrees_with_single_solves(batch, starts, **options):
    assert len(batch.value) == len(starts)
    for i in range(0, len(starts), max(len(starts) // 150, 1)):
        single = sx.minimize(CASE_I, starts[i], **options)
        assert batch.status[i] == single.status
        assert_allclose(batch.point[i], single.point, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "count, batch_size, method",
    [(1, None, None), (37, 5, None), (5003, None, None), (3001, None, sx.SteepestDescent())],
)
def test_each_result_is_that_of_the_single_solve(rng, count, batch_size, method):
    starts = rng.normal(size=(count, 4, 2))
    batch = sx.multistart(CASE_I, starts, batch_size=batch_size, method=method)
    assert batch.converged.all()
    assert_agrees_with_single_solves(batch, starts, method=method)


@pytest.mark.slow
def test_slow_starts_are_finished_later_and_in_place(rng):
    starts = np.broadcast_to(np.eye(4, 2)[:, ::-1], (2000, 4, 2)).copy()
    slow = np.arange(300, 2000, 7)
    starts[slow] = rng.normal(size=(len(slow), 4, 2))
    batch = sx.multistart(CASE_I, starts, method=sx.SteepestDescent())
    assert batch.converged.all()
    assert_array_equal(np.flatnonzero(batch.steps), slow)
    assert_agrees_with_single_solves(batch, starts, method=sx.SteepestDescent())


@pytest.mark.slow
def test_a_failed_start_touches_no_other(rng, capsys):
    good = rng.normal(size=(20, 4, 2))
    mixed = good.copy()
    mixed[0], mixed[7] = np.nan, 1.0
    clean, result = sx.multistart(CASE_I, good), sx.multistart(CASE_I, mixed, progress=True)
    assert "20/20" in capsys.readouterr().err
    assert np.flatnonzero(result.status == sx.Status.INVALID_START).tolist() == [0, 7]
    assert_array_equal(result.point[result.converged], clean.point[result.converged])
    assert result.best().converged and "2 of 20: The start is rank-deficient" in repr(result)
    with pytest.raises(ValueError, match="All 20 starts failed"):
        sx.multistart(CASE_I, 0 * good).best()


@pytest.mark.slow
def test_square_starts_cover_both_components(rng):
    starts = sx.random_point(jax.random.key(0), (16, 3, 3))
    A = oracles.point(rng, (3, 3))
    for target in (A, -A):
        assert_allclose(
            sx.multistart(oracles.distance, starts, target).best().point, target, atol=1e-8
        )


@pytest.mark.slow
def test_history_aux_and_a_tolerance_for_each_start(rng):
    atol = np.geomspace(1e-1, 1e-10, 10)
    result = sx.multistart(
        lambda U: (CASE_I(U), U[0]),
        rng.normal(size=(10, 4, 2)),
        has_aux=True,
        history=True,
        atol=atol,
    )
    assert result.history.value.shape == (10, result.steps.max() + 1)
    assert_array_equal(np.sum(result.history.grad_norm > atol[:, None], axis=1), result.steps)
    assert_array_equal(result.aux, result.point[:, 0])
    assert len(result.best().history.value) == result.best().steps + 1


@pytest.mark.slow
def test_the_best_value_has_a_gradient_under_jit(rng):
    starts = rng.normal(size=(5, 4, 1))

    def least(A):
        return sx.multistart(oracles.brockett, starts, (A, np.ones(1))).best().value

    assert_allclose(jax.jit(jax.grad(least))(oracles.PAPER_A), np.diag([1, 0, 0, 0]), atol=1e-8)
    assert_allclose(jax.vmap(least)(np.stack([oracles.PAPER_A, -oracles.PAPER_A])), [1, -4])


@pytest.mark.parametrize(
    "starts, options, complaint",
    [
        (np.zeros((0, 4, 2)), {}, "at least one point"),
        ((np.ones((2, 3)), np.ones((3, 3))), {}, "same length"),
        (list(np.ones((3, 4, 2))), {}, "stack"),
        (np.ones((2, 4, 2)), {"batch_size": 0}, "batch_size"),
        (np.ones((2, 4, 2)), {"tol": 1}, "Unknown option tol"),
        (np.ones((2, 4, 2)), {"mesh": 4}, "make_mesh"),
        (np.ones((2, 4, 2)), {"atol": np.ones(3)}, "one number or 2"),
    ],
)
def test_bad_arguments_are_explained(starts, options, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        sx.multistart(CASE_I, starts, **options)


@pytest.mark.slow
def test_four_devices_and_a_count_that_does_not_divide(rng):
    starts, mesh = rng.normal(size=(203, 4, 2)), jax.make_mesh((2, 2), ("x", "y"))
    assert_agrees_with_single_solves(sx.multistart(CASE_I, starts, mesh=mesh), starts)


WORKER = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
address = "127.0.0.1:" + sys.argv[1]
jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
import stiefax as sx
mesh = jax.make_mesh((jax.device_count(),), ("all",))
cost = sx.costs.brockett(np.diag([1.0, 2, 3, 4]), [1, 2])
options = {"mesh": mesh, "batch_size": 2, "checkpoint": sys.argv[3] + ".checkpoint"}
stops = lambda _: jax.process_index() == 1
assert not sx.multistart(cost, np.load(sys.argv[4]), callback=stops, **options).converged.all()
np.save(sys.argv[3], sx.multistart(cost, np.load(sys.argv[4]), **options).point)
"""


@pytest.mark.slow
def test_two_processes_stop_and_resume_alike_and_each_receive_the_whole_result(rng, tmp_path):
    starts = rng.normal(size=(51, 4, 2))
    np.save(tmp_path / "starts.npy", starts)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])

    def work(rank):
        output = tmp_path / f"{rank}.npy"
        oracles.run_python("-c", WORKER, port, rank, output, tmp_path / "starts.npy", timeout=200)
        return np.load(output)

    with ThreadPoolExecutor(2) as pool:
        for points in pool.map(work, "01"):
            assert_allclose(points, [sx.minimize(CASE_I, U).point for U in starts], atol=1e-7)


def test_a_warning_about_the_starts_points_at_the_callers_line(rng):
    weights = np.full((4, 2), 1j)
    with pytest.warns(UserWarning, match="starts is real") as caught:
        sx.multistart(lambda U: (weights * U).imag.sum(), rng.normal(size=(3, 4, 2)), max_steps=0)
    assert [warning.filename for warning in caught] == [__file__]
