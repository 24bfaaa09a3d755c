"""The transformations among optax's combinators, Flax, Equinox and Orbax."""

import json
import pathlib

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as orbax
import pytest
from flax import linen, nnx, serialization
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax._scan import scan
from tests import oracles
from tests.optim.training import OPTIMIZERS, stepper, train

MASK = {"U": True, "b": False}
DECAY = optax.cosine_decay_schedule(0.1, 400)


def adam(rate=DECAY):
    return sx.optim.adam(rate, constrained=MASK)


def loss(params):
    return oracles.CASE_I(params["U"]) + jnp.sum((params["b"] - 1) ** 2)


def start():
    return {"U": jnp.asarray(oracles.point(np.random.default_rng(0), (4, 2))), "b": jnp.zeros(2)}


COMBINATIONS = {
    "schedule": adam,
    "clipping": lambda: optax.chain(optax.clip_by_global_norm(1.0), adam()),
    "partition": lambda: optax.partition(
        {"on": sx.optim.adam(DECAY), "off": optax.adam(DECAY)}, {"U": "on", "b": "off"}
    ),
    "MultiSteps": lambda: optax.MultiSteps(adam(), 2),
    "inject adam": lambda: optax.inject_hyperparams(sx.optim.adam)(DECAY, constrained=MASK),
    "inject sgd": lambda: optax.inject_hyperparams(sx.optim.sgd)(DECAY, 0.5, constrained=MASK),
    "apply_if_finite": lambda: optax.apply_if_finite(adam(), 3),
    "lion": lambda: sx.optim.constrain(optax.lion(DECAY, weight_decay=0), constrained=MASK),
    "muon": lambda: sx.optim.constrain(optax.contrib.muon(DECAY), constrained=MASK),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", COMBINATIONS)
def test_combinations_reach_the_minimum_on_the_manifold(name):
    path = train(COMBINATIONS[name](), loss, start(), 800)
    assert max(map(oracles.infeasibility, path["U"][::10])) < 1e-13
    assert_allclose(loss(jax.tree.map(lambda x: x[-1], path)), 4, atol=1e-3)


def test_a_rejected_gradient_leaves_the_weights_alone():
    optimizer, params = optax.apply_if_finite(adam(), 3), start()
    gradient = jax.tree.map(lambda x: x * jnp.nan, params)
    updates, _ = optimizer.update(gradient, optimizer.init(params), params)
    chex.assert_trees_all_equal(optax.apply_updates(params, updates), params)


def test_vmap_over_learning_rates():
    def last(rate):
        return train(adam(rate), loss, start(), 5)["U"][-1]

    assert_allclose(jax.vmap(last)(jnp.array([0.01, 0.1]))[1], last(0.1), atol=1e-14)


def test_extra_arguments_reach_the_inner_optimiser():
    U, optimizer = start()["U"], sx.optim.constrain(optax.polyak_sgd(10.0, f_min=4.0))
    value, gradient = jax.value_and_grad(oracles.CASE_I)(U)
    updates, _ = optimizer.update(gradient, optimizer.init(U), U, value=value)
    slope = oracles.tangent(U, gradient)
    assert_allclose(U + updates, sx.Cayley()(U, -(value - 4) / np.sum(slope**2) * slope))


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim == 2, params)


@pytest.mark.parametrize("mask", [matrices, {"kernel": True, "bias": False}])
def test_a_flax_model_learns_a_rotation(rng, mask, float32):
    X, target = jnp.asarray(rng.normal(size=(50, 5))), oracles.point(rng, (5, 3))
    model = nnx.Linear(5, 3, kernel_init=sx.random_point, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, sx.optim.adam(DECAY, constrained=mask), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        optimizer.update(model, nnx.grad(lambda m: jnp.mean((m(X) - X @ target - 1) ** 2))(model))

    for _ in range(400):
        step(model, optimizer)
    assert_allclose(model.kernel[...], target, atol=1e-4)
    assert_allclose(model.bias[...], 1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["adam", "adamw"])
def test_an_equinox_model_with_a_mask_shaped_like_it(rng, name):
    teacher, model = (eqx.nn.MLP(4, 2, 3, 1, jnp.tanh, key=jax.random.key(i)) for i in (0, 1))
    params, rest = eqx.partition(model, eqx.is_array)
    mask, X = matrices(params), rng.normal(size=(30, 4))
    teacher = sx.project(teacher, jax.tree.map(lambda leaf: np.ndim(leaf) == 2, teacher))

    def error(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(X) - jax.vmap(teacher)(X)) ** 2)

    params = sx.project(params, mask)
    path = train(OPTIMIZERS[name](DECAY, constrained=mask), error, params, 400)
    trained = jax.tree.map(lambda x: x[-1], path)
    assert error(trained) < error(params) / 20
    assert all(oracles.infeasibility(layer.weight) < 1e-13 for layer in trained.layers)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_checkpoint_continues_bit_for_bit(name, tmp_path):
    optimizer = OPTIMIZERS[name](DECAY, constrained=MASK)
    run = jax.jit(lambda carry: scan(stepper(optimizer, loss), carry, length=5)[0])
    fresh = start(), optimizer.init(start())
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "step", halfway := run(fresh))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "step", fresh)
    chex.assert_trees_all_equal(run(restored), run(halfway))


@pytest.mark.parametrize("name", ["sgd", "adam"])
def test_stored_state_of_format_1_continues(name):
    """The fixture holds users' stored data: never write it again to make this test pass."""
    stored = json.loads(pathlib.Path(__file__).with_name("state_format_1.json").read_text())[name]
    optimizer = OPTIMIZERS[name](0.1, constrained=MASK)
    layout, structure = jax.tree.flatten_with_path((start(), optimizer.init(start())))
    arrays = {path: np.array(*entry) for path, entry in stored["state"].items()}
    expected = {jax.tree_util.keystr(path): (x.shape, x.dtype) for path, x in layout}
    assert {path: (x.shape, x.dtype) for path, x in arrays.items()} == expected
    _, params = stepper(optimizer, loss)(structure.unflatten(arrays[path] for path in expected))
    for key, value in stored["next"].items():
        assert_allclose(params[key], value, atol=1e-13)


def test_stored_state_of_partitioned_parameters_continues():
    """Commit 735896b wrote the fixture: two steps of Adam, and the parameters after a third."""
    stored = pathlib.Path(__file__).with_name("state_format_1_partitioned.msgpack").read_bytes()
    params = jax.tree.map(lambda x: linen.Partitioned(x, ("rows", None)[: x.ndim]), start())
    carry, expected = serialization.from_bytes(((params, adam().init(params)), params), stored)
    _, params = stepper(adam(), lambda boxes: loss(linen.unbox(boxes)))(carry)
    chex.assert_trees_all_close(params, expected, rtol=0, atol=1e-13)
