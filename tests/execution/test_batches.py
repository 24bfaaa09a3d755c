"""A batch shows the cost nothing but real points, under the caller's settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.execution import batches, blocks, schedule
from stiefax.objectives.preparation import prepare
from stiefax.solvers.settings import Options
from stiefax.solvers.task import Task
from stiefax.tracing.compiling import reported_bytes, run_compiled
from tests import oracles

W = np.arange(1.0, 4)


def recorded(points):
    def on_host(u):
        points.append(np.array(u))
        return W @ points[-1] ** 2, 2 * W * points[-1]

    shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((3,), float)
    return sx.with_gradient(
        lambda u: jax.pure_callback(on_host, shapes, u, vmap_method="sequential")
    )


def test_a_callback_sees_neither_padding_nor_a_bad_start(rng):
    starts, points = oracles.point(rng, (7, 3, 1))[..., 0], []
    starts[2], starts[5] = np.nan, 0
    result = sx.multistart(recorded(points), starts, atol=1e-8, max_steps=0)
    assert np.flatnonzero(result.status == sx.Status.INVALID_START).tolist() == [2, 5]
    assert_allclose(np.sort(points, axis=0), np.sort(np.delete(starts, [2, 5], 0), axis=0))
    with pytest.raises(ValueError, match="not finite"):
        sx.minimize(recorded(points), starts[2], atol=1e-8)
    assert len(points) == 5


@pytest.mark.slow
def test_a_callback_under_vmap_sees_no_nan(rng):
    starts, points = rng.normal(size=(4, 3)), []
    starts[0], starts[1] = np.nan, [1, 0, 0]
    result = jax.vmap(lambda u: sx.minimize(recorded(points), u))(starts)
    assert result.status.tolist() == [sx.Status.INVALID_START, 0, 0, 0]
    assert np.isfinite(points).all()


@pytest.mark.slow
def test_a_bad_start_spoils_no_other_through_a_convolution(rng):
    def cost(u):
        return jnp.sum((jnp.convolve(u, u[::-1]) - 0.1) ** 2)

    starts = rng.normal(size=(10, 16))
    starts[0] = np.nan
    result = sx.multistart(cost, starts, max_steps=3, atol=1e-8)
    assert_allclose(result.value[1:], list(map(cost, result.point[1:])))


def test_workers_share_the_callers_settings(rng):
    device, key = jax.devices()[2], jax.random.key(3)
    with jax.default_device(device), jax.debug_nans(True):
        result = sx.multistart(lambda u: (W @ u**2, key), rng.normal(size=(300, 3)), has_aux=True)
    assert result.converged.all() and result.point.devices() == {device}
    assert (result.aux == key).all()


@pytest.mark.parametrize(
    "wrap", [jax.jit, jax.checkpoint, lambda f: lambda u: jax.lax.map(f, u[None])[0]]
)
def test_batches_for_an_accelerator_are_sized_from_the_whole_cost(wrap, monkeypatch):
    def cost(u):
        return jnp.sum(jnp.sin(jnp.outer(jnp.tile(u, 100), jnp.tile(u, 100))))

    def width(cost):
        objective, _ = prepare(cost, np.ones(10), (), None)
        task = Task.of(objective, Options())
        return blocks.make_plan(task, 10**6, None, None, False).width

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(batches, "memory", lambda: 2**31)  # so that a batch may take 1 GiB
    assert width(wrap(cost)) == width(cost) < 100


@pytest.mark.parametrize("room", [2**17, 2**33])
def test_an_accelerators_batch_is_narrowed_only_if_the_compiler_reports_too_much(
    rng, room, gpu, compilations, monkeypatch
):
    def run(function, plan, *args, **options):
        sizes.append(reported_bytes(function, plan, *args))
        widths.append(plan.width)
        return run_compiled(function, plan, *args, **options)

    sizes, widths, starts = [], [], oracles.point(rng, (1000, 4, 2))
    sx.multistart(jnp.sum, starts, method=sx.GradientFlow(), jit=True)  # for the small programs
    compilations.clear()
    monkeypatch.setattr(batches, "memory", lambda: room)
    monkeypatch.setattr(batches, "fitting", lambda task: 1024)  # a guess that may be far too high
    monkeypatch.setattr(schedule, "run_compiled", run)
    result = sx.multistart(lambda U: room * U.sum(), starts, method=sx.GradientFlow(), jit=True)
    assert len(compilations) == (1 if room == 2**33 else 2)
    assert result.converged.all() and np.allclose(result.value, -room * 8**0.5)
    assert max(sizes) <= room / 2 and (max(sizes) > room / 8 or set(widths) == {1024})
