"""Many starts that are watched, stopped, killed and resumed."""

import errno
import os
import signal
import subprocess
import sys
import time
from concurrent import futures
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from stiefax.execution import schedule, watching
from tests.oracles import ROOT

STARTS, WEIGHTS = np.random.default_rng(0).normal(size=(6, 4)), np.arange(1.0, 5)


def cost(u, w):
    return -w @ u**4


def run(starts=STARTS, args=(WEIGHTS,), cost=cost, **options):
    return sx.multistart(cost, starts, args, **{"jit": False} | options)


def after(count):
    return lambda done: len(done.value) >= count


@pytest.fixture
def path(tmp_path, monkeypatch):
    """Every review shows and saves, however fast the machine is."""
    monkeypatch.setattr(watching, "_SHARE", np.inf)
    monkeypatch.setattr(watching, "_LEAST_PAUSE", 0)
    return tmp_path / "run.npz"


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    jax.tree.map(assert_array_equal, found, wanted)


def test_a_callback_sees_the_finished_starts_and_can_stop_the_others(path):
    seen = []
    whole = run(callback=seen.append)
    assert [len(x.value) for x in seen] == [1, 2, 3, 4, 5, 6]
    assert_same(seen[-1], whole)
    stopped = run(callback=after(2))
    assert_array_equal(stopped.status, [0, 0] + 4 * [sx.Status.STOPPED])


class Pose(NamedTuple):
    u: jax.Array
    t: jax.Array


def test_a_resumed_run_is_the_unbroken_one_and_solves_nothing_twice(path):
    def with_aux(x, w):
        return cost(x.u, w) + (x.t - x.u[0]) ** 2, Pose(x.u.astype("bfloat16"), {3: x.t > 0})

    options = {"starts": Pose(STARTS, STARTS[:, 0]), "cost": with_aux, "has_aux": True}
    options |= {"constrained": Pose(True, False), "history": "points", "max_steps": 99}
    run(**options, checkpoint=path, callback=after(2))
    assert len(sx.load(path).value) == 2
    seen = []
    resumed = run(**options, checkpoint=str(path), callback=seen.append, max_time=99)
    assert [len(x.value) for x in seen] == [2, 3, 4, 5, 6] and os.listdir(path.parent) == [
        path.name
    ]
    assert_same(resumed, run(**options))
    assert_same(run(**options, checkpoint=path, max_time=0), resumed)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("where", ["batches", "mesh"])
def test_batches_stop_and_resume(path, rng, where):
    starts = rng.normal(size=(30_000, 4))
    mesh = jax.make_mesh((4,), ("all",)) if where == "mesh" else None
    options = {"jit": True, "mesh": mesh, "method": sx.LBFGS(memory=1), "atol": 1e-8}
    stopped = run(starts, **options, checkpoint=path, callback=after(1))
    assert 0 < stopped.converged.sum() < len(starts)
    resumed, whole = run(starts, **options, checkpoint=path), run(starts, **options)
    assert_array_equal(resumed.status, whole.status)
    assert_allclose(resumed.value, whole.value, 1e-12)


def test_what_the_clock_or_an_error_cuts_short_is_not_kept_but_the_rest_is(path, monkeypatch):
    def fail(done):
        if len(done.value) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(watching, "_LEAST_PAUSE", 99)
    assert not run(checkpoint=path, max_time=0).converged.any() and not path.exists()
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path, callback=fail)
    assert sx.load(path).converged.tolist() == [True] * 3


CHANGES = {
    "starts": [{"starts": STARTS[::-1]}, {"starts": STARTS[:5]}],
    "data": [{"args": (WEIGHTS + 1e-15,)}],
    "options": [
        {"rtol": 1e-3},
        {"max_steps": 99},
        {"history": True},
        {"method": sx.AdaptiveLBFGS(memory=3)},
        {"terms": [sx.terms.L1(0.1)]},
    ],
    "values of the cost": [
        {"cost": lambda u, w: 1.0001 * cost(u, w)},
        {"constrained": sx.Scaled(2.0)},
    ],
}


def test_another_run_is_refused_and_the_file_stays(path):
    run(checkpoint=path, callback=after(1))
    content = path.read_bytes()
    for part, changes in CHANGES.items():
        for change in changes:
            with pytest.raises(ValueError, match=f"other {part}"):
                run(checkpoint=path, **change)
    with pytest.raises(ValueError, match="other options"):
        sx.map_basins(cost, STARTS, WEIGHTS, checkpoint=path)
    assert path.read_bytes() == content


def test_a_file_that_is_no_checkpoint_is_refused_and_stays(path):
    result = run(checkpoint=path, callback=after(1))
    good, arrays = path.read_bytes(), dict(np.load(path))
    flipped = good.replace(arrays["point"].tobytes(), arrays["point"].tobytes()[::-1])
    files = [
        *((lambda x=x: path.write_bytes(x), "damaged") for x in (b"", good[:-99], flipped, b"a,b")),
        (lambda: np.savez(path, value=1), "no file of this kind"),
        (lambda: np.savez(path, **arrays | {"value": np.array([print])}), "allow_pickle"),
        (lambda: np.savez(path, **arrays | {"format_version": 2}), "newer"),
        (lambda: sx.save(path, result), "no checkpoint"),
    ]
    for write, words in files:
        write()
        content = path.read_bytes()
        with pytest.raises(ValueError, match=words):
            run(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="Cannot write the checkpoint"):
        run(checkpoint=path.parent / "missing" / "run.npz")


def test_a_full_disk_loses_neither_the_last_file_nor_the_results(path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    run(checkpoint=path, callback=after(2))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space") as caught:
        assert run(checkpoint=path).converged.all()
    assert len(caught) == 1 and len(sx.load(path).value) == 2
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("tabulate", [sx.map_basins, sx.critical_points])
def test_tables_resume_too(path, tabulate):
    options = {"checkpoint": path, "jit": False}
    first, second = (tabulate(cost, STARTS, WEIGHTS, **options, max_time=t) for t in (None, 0))
    assert_array_equal(first.labels, second.labels)
    assert_same(first.result, second.result)


def test_a_checkpoint_needs_a_direct_call(path):
    with pytest.raises(TypeError, match="checkpoint needs Python"):
        jax.jit(lambda starts: sx.multistart(jnp.sum, starts, checkpoint=path))(STARTS)


KILLED = """
import sys, time, jax, numpy as np, stiefax as sx
jax.config.update("jax_enable_x64", True)
starts, w = np.random.default_rng(0).normal(size=(60, 4)), np.arange(1.0, 5)
slow = lambda _: time.sleep(2)
sx.multistart(lambda u, w: -w @ u**4, starts, w, jit=False, checkpoint=sys.argv[1], callback=slow)
"""


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_file(tmp_path, rng):
    path = tmp_path / "run.npz"
    with subprocess.Popen([sys.executable, "-c", KILLED, path], cwd=ROOT) as process:
        while not path.exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.2))
        process.send_signal(signal.SIGKILL)
    starts = np.random.default_rng(0).normal(size=(60, 4))
    assert 0 < len(sx.load(path).value) < 60
    resumed, whole = run(starts, checkpoint=path), run(starts)
    assert_array_equal(resumed.status, whole.status)
    assert_allclose(resumed.value, whole.value, 1e-12)


@pytest.mark.slow
def test_a_watched_run_finishes_its_hard_starts_before_it_begins_all_others(rng):
    starts, method = rng.normal(size=(30_000, 4)), sx.AdaptiveLBFGS(switch_after=1, newton=False)
    stopped = run(starts, jit=True, method=method, callback=after(1))
    assert stopped.converged.any() and np.isnan(stopped.value).mean() > 0.9


def test_a_review_is_due_while_a_long_job_runs():
    job = futures.Future()
    for _ in schedule._waiting([job], np.inf):
        if not job.done():
            job.set_result("reviewed")
    assert job.result() == "reviewed"
