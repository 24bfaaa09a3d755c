"""Models and optimiser chains as people write them."""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from stiefax import _arrays as xp
from tests import oracles
from tests.optim.training import OPTIMIZERS, stepper

KEY = jax.random.key(0)
every_optimizer = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)
both_wrappers = pytest.mark.parametrize("wrap", [sx.optim.constrain, sx.optim.parametrize])


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", list(reversed(OPTIMIZERS)))
def test_an_unfiltered_equinox_model_steps_like_its_arrays(name):
    mask = sx.by_path({"layers/*/weight": True})
    model = sx.project(eqx.nn.MLP(4, 4, 4, 1, key=KEY), mask)
    grads = eqx.filter_grad(lambda m: jnp.sum(m(jnp.ones(4)) ** 2))(model)
    optimizer, arrays = OPTIMIZERS[name](0.1, constrained=mask), eqx.filter(model, eqx.is_array)
    whole, filtered = (optimizer.update(grads, optimizer.init(arrays), x) for x in (model, arrays))
    assert eqx.tree_equal(whole, filtered)
    assert sx.feasibility(eqx.apply_updates(model, whole[0]), mask) < 1e-13


def test_feasibility_of_each_leaf_is_that_of_its_worst_matrix():
    rngs, mask = nnx.Rngs(0), sx.by_path({"*kernel": True})
    model = nnx.Sequential(nnx.Linear(8, 8, rngs=rngs), nnx.Dropout(0.1, rngs=rngs))
    assert sx.feasibility(sx.project(model, mask), mask) < 1e-5 < sx.feasibility(model, mask)
    turns = np.stack([np.eye(2), 2 * np.eye(2), np.diag([1.0, 2.0])])
    params = {"key": KEY, "U": turns, "R": np.diag([1.0, -1.0]), "name": "free"}
    mask = {"key": False, "U": True, "R": sx.Rotations(), "name": False}
    figures = sx.feasibility(params, mask, per_leaf=True)
    assert jax.tree.map(float, figures) == {"key": None, "U": 18**0.5, "R": 2.0, "name": None}
    assert_allclose(sx.feasibility(params, mask), 31**0.5)
    assert_allclose(jax.jit(lambda U: sx.feasibility(U, per_leaf=True))(turns), 18**0.5)


@pytest.mark.parametrize("frozen", [True, {"R": True, "b": True}], ids=["subtree", "leaves"])
@pytest.mark.parametrize(
    "mask",
    [
        sx.by_path({"first/R": True, "second/R": True}),
        sx.by_path({"*st/R": True, "se*/R": True}),
        dict.fromkeys(["first", "second"], {"R": True, "b": False}),
    ],
)
def test_a_mask_may_name_frozen_leaves(frozen, mask):
    params = {name: {"R": jnp.eye(3), "b": jnp.ones(3)} for name in ("first", "second")}
    inner = sx.optim.constrain(optax.sgd(0.1), constrained=mask)
    optimizer = optax.selective_transform(inner, freeze_mask={"first": frozen, "second": False})
    gradients = jax.tree.map(lambda x: jnp.tril(jnp.ones((3, 3)))[(0,) * (2 - x.ndim)], params)
    after = optax.apply_updates(
        params, optimizer.update(gradients, optimizer.init(params), params)[0]
    )
    assert_array_equal(after["first"]["R"], np.eye(3))
    assert after["second"]["R"][1, 0] and oracles.infeasibility(after["second"]["R"]) < 1e-14


def test_a_misspelt_pattern_is_refused_beside_frozen_leaves():
    with pytest.raises(ValueError, match="matches no leaf"):
        sx.by_path({"R": True})({"R1": optax.MaskedNode(), "R2": jnp.eye(2)})


@every_optimizer
def test_scaling_the_updates_afterwards_gets_a_warning(make, rng):
    optimizer = optax.chain(make(1.0), optax.scale(0.02))
    U, step = oracles.point(rng, (4, 2)), stepper(optimizer, oracles.CASE_I)
    carry = step((U, optimizer.init(U)))[0]
    with pytest.warns(UserWarning, match="schedule after it"):
        step(carry)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", ["adam", "parametrize"])
@pytest.mark.parametrize("key", ["out_sharding", "optimizer_sharding"])
@pytest.mark.parametrize("form", [lambda *x: jax.P(*x), lambda *x: x, "named"])
def test_nnx_places_the_state_by_any_form_of_metadata(name, key, form):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (jax.sharding.AxisType.Auto,) * 2)
    context = jax.set_mesh(mesh) if form != "named" else contextlib.nullcontext()
    form = form if form != "named" else lambda *x: jax.NamedSharding(mesh, jax.P(*x))
    mask = sx.by_path({"kernel": sx.Axes(0, 2)})

    class Model(nnx.Module):
        def __init__(self):
            kernel = sx.random_point(KEY, (8, 2, 3), constrained=sx.Axes(0, 2))
            self.kernel = nnx.Param(kernel, **{key: form("a", "b", None)})
            self.bias = nnx.Param(jnp.zeros(2), **{key: form("a")})

    with context:
        model = Model()
        optimizer = nnx.Optimizer(model, OPTIMIZERS[name](0.01, constrained=mask), wrt=nnx.Param)
        if name == "adam":
            assert optimizer.opt_state.nu["kernel"][...].sharding.spec == jax.P("b")
        nnx.jit(lambda m, o: o.update(m, nnx.grad(lambda m: m.kernel.sum())(m)))(model, optimizer)
        assert sx.feasibility(model, mask) < 1e-13


def test_the_heads_of_a_flax_attention_layer_start_orthonormal():
    layer = linen.MultiHeadAttention(3, qkv_features=6, kernel_init=sx.initializer(sx.Axes(0, 2)))
    params = layer.init(KEY, jnp.ones((5, 8)))
    mask = sx.by_path({"*out/kernel": sx.Axes(1, 2), "*kernel": sx.Axes(0, 2)})
    assert oracles.infeasibility(params["params"]["query"]["kernel"].swapaxes(0, 1)) < 1e-5
    assert sx.feasibility(params, mask) < 1e-5


@pytest.mark.mostly_slow
@both_wrappers
def test_sam_gets_its_gradient_on_the_manifold(wrap):
    """Sharpness-aware minimisation evaluates a second gradient inside `update`."""

    def cost(U):
        return jnp.sum(jnp.arange(6.0, 0, -1)[:, None] * U * U)

    def gradient(U, _=None):  # NaN off the manifold
        return jnp.where(sx.feasibility(U) < 1e-12, jax.grad(cost)(U), np.nan)

    optimizer = wrap(optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01), opaque_mode=True))

    def step(_, carry):
        updates, state = optimizer.update(gradient(carry[0]), carry[1], carry[0], grad_fn=gradient)
        return optax.apply_updates(carry[0], updates), state

    start = sx.project(jnp.eye(6, 2)[::-1] + 0.3)
    assert_allclose(cost(xp.fori_loop(300, step, (start, optimizer.init(start)), None)[0]), 3)


TWO_STACKS = """
import os
if hasattr(os, "sched_setaffinity"):  # the pool has a thread for each core
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
os.environ["OPENBLAS_NUM_THREADS"] = "1"
import jax, jax.numpy as jnp, optax, stiefax as sx
shapes, mark = [(24, 48, 48), (12, 64, 64)], sx.Rotations()
draw = jax.jit(lambda key: [sx.random_point(key, s, constrained=mark) for s in shapes])
P = draw(jax.random.key(0))
calls = [lambda: draw(jax.random.key(1)), lambda: jax.jit(sx.project, static_argnums=1)(P, mark)]
for optimizer in (
    sx.optim.constrain(optax.adam(0.1), retraction=sx.QR()),
    sx.optim.parametrize(optax.adam(0.1)),
    sx.optim.adam(0.5),
):
    f, state = jax.jit(optimizer.update), optimizer.init(P)
    calls.append(lambda f=f, state=state: f([jnp.ones(s) for s in shapes], state, P)[0])
print(all(jnp.isfinite(x).all() for call in calls for _ in range(30) for x in call()))
"""


@pytest.mark.slow
def test_two_stacks_in_one_program_do_not_deadlock():
    """On JAX 0.10, two batched calls to LAPACK can each hold a thread that the other waits for."""
    assert oracles.run_python("-c", TWO_STACKS, timeout=300) == "True\n"
