"""The solve is of the cost as it is now, whatever has changed since the last call."""

import dataclasses
import functools
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import stiefax as sx

W = np.arange(1.0, 4)
sign = 1.0


class Settings:
    sign = 1.0
    weights = functools.cached_property(lambda self: W)


def through(holder):
    holder.sign = 1.0
    return lambda u: holder.sign * W @ u**2, (), lambda: setattr(holder, "sign", -1.0)


def in_args(holder):
    return lambda u, holder: holder.sign * W @ u**2, (holder,), through(holder)[2]


def flip_global():
    sys.modules[__name__].sign = -1.0


def data_frame():
    table = pd.DataFrame({"w": W})
    return lambda u, t: t["w"].to_numpy() @ u**2, (table,), lambda: table.update({"w": -W})


def flax_module():
    layer = nnx.Linear(3, 1, use_bias=False, param_dtype=float, rngs=nnx.Rngs(0))
    layer.kernel[...] = jnp.asarray(W)[:, None]
    return lambda u: layer(u**2)[0], (), lambda: layer.kernel.__setitem__(..., -W[:, None])


def numpy_in_a_loop():
    w = W.copy()

    def cost(u):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + w @ u**2 / 2, 0.0)

    return cost, (), lambda: np.negative(w, out=w)


def default_argument():
    def cost(u, sign=1.0):
        return sign * jnp.sum(jnp.arange(1.0, 4) * u**2)

    return cost, (), lambda: setattr(cost, "__defaults__", (-1.0,))


CHANGES = {
    "a global": lambda: (lambda u: sign * jnp.sum(jnp.arange(1.0, 4) * u**2), (), flip_global),
    "a module": lambda: through(types.ModuleType("settings")),
    "a class": lambda: through(type("Fresh", (Settings,), {})),
    "a cached property": lambda: in_args(Settings()),
    "slots": lambda: in_args(dataclasses.make_dataclass("Slots", ["sign"], slots=True)(1.0)),
    "dates": lambda: in_args(types.SimpleNamespace(sign=1.0, when=np.zeros(2, "datetime64[M]"))),
    "own gradient": lambda: (
        sx.with_gradient(lambda u: (sign * W @ u**2, 2 * sign * W * u)),
        (),
        flip_global,
    ),
    "a data frame": data_frame,
    "a flax module": flax_module,
    "numpy in a loop": numpy_in_a_loop,
    "a default": default_argument,
}


@pytest.mark.parametrize("kind", CHANGES)
def test_a_change_is_seen(kind, monkeypatch):
    monkeypatch.setitem(globals(), "sign", 1.0)
    cost, args, change = CHANGES[kind]()
    assert_allclose(sx.minimize(cost, W, args, atol=1e-8).value, 1)
    change()
    assert_allclose(sx.minimize(cost, W, args, atol=1e-8).value, -3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_change_in_nothing_but_a_custom_derivative_is_seen(kind):
    factor = [1.0]
    if kind == "jvp":
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], factor[0] * dx[0]))
    else:
        same = jax.custom_vjp(lambda x: x)
        same.defvjp(lambda x: (x, None), lambda _, g: (factor[0] * g,))
    for factor[0] in (1.0, 3.0, 1.0):
        result = sx.minimize(lambda u: same(u)[1], np.eye(3)[0], atol=1e-8, max_steps=0)
        assert_allclose(result.grad_norm, factor[0])


def test_a_callback_with_other_variables_is_another_callback():
    def cost_with(w):
        shapes = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((3,), float)
        return sx.with_gradient(
            lambda u: jax.pure_callback(lambda u: (w @ np.square(u), 2 * w * u), shapes, u)
        )

    assert_allclose([sx.minimize(cost_with(w), W, atol=1e-8).value for w in (W, -W)], [1, -3])


def test_dates_in_args_are_no_data():
    dates = np.array(["2020-01", "2021-01"], "datetime64[M]")
    result = sx.minimize(lambda u, dates: len(dates) * W @ u**2, W, (dates,), atol=1e-8)
    assert_allclose(result.value, 2)
