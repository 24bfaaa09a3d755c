"""`constrain` works with all that optax exports, and with the tools around it."""

import inspect

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax import _arrays as xp
from tests import oracles
from tests.optim.training import OPTIMIZERS

KEY = jax.random.key(0)
A = np.diag(np.arange(1.0, 13))
START = oracles.point(np.random.default_rng(0), (12, 3))
OPTIMISERS = sorted(
    name
    for name, value in vars(optax).items()
    if name[0] != "_"
    and getattr(getattr(value, "func", value), "__module__", "").endswith("alias")
    and callable(value)
    and name.islower()
)
RATES = {"adadelta": 1.0, "adagrad": 0.1, "sm3": 0.1, "lars": 3.0, "noisy_sgd": 3e-3}
# Those whose steps do not depend on the unit of the cost, but for an epsilon.
UNIT_FREE = """adafactor adagrad adam adamax adamaxw adamw adan amsgrad fromage lamb lars lbfgs lion
nadam nadamw rmsprop rprop sign_sgd sm3 polyak_sgd""".split()  # noqa: SIM905


def build(name, unit):
    make = getattr(optax, name)
    accepted = inspect.signature(make).parameters
    if name == "lbfgs":
        return make()
    if name == "polyak_sgd":
        return make(0.05 / unit)
    options = {"key": KEY, "eps": 1e-30, "eps_root": 0.0, "initial_accumulator_value": 0.0}
    options = options if name in UNIT_FREE else {"key": KEY}
    return make(RATES.get(name, 0.01), **{k: v for k, v in options.items() if k in accepted})


def train(optimizer, cost, params, steps):
    def step(_, carry):
        params, state = carry
        value, gradient = jax.value_and_grad(cost)(params)
        extra = {"value": value, "grad": gradient, "value_fn": cost}
        updates, state = optimizer.update(gradient, state, params, **extra)
        return optax.apply_updates(params, updates), state

    return jax.jit(lambda x: xp.fori_loop(steps, step, (x, optimizer.init(x)), like=None)[0])(
        params
    )


def test_the_list_of_optimisers_is_found():
    assert {"adam", "lbfgs", "sgd", *UNIT_FREE} <= set(OPTIMISERS)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", OPTIMISERS)
def test_each_lowers_a_cost_on_the_manifold(name):
    def end(unit):
        def cost(U):
            return unit * (jnp.sum(U * (A @ U)) - 6)

        return train(sx.optim.constrain(build(name, unit)), cost, START, 300)

    first = np.sum(START * (A @ START)) - 6
    for unit in [1.0, 1e-3 if name == "sm3" else 1e-6, 1e6] if name in UNIT_FREE else [1.0]:
        U = end(unit)
        assert oracles.infeasibility(U) < 1e-12
        assert np.sum(U * (A @ U)) - 6 < first / 2, unit


def test_lookahead_is_refused_with_the_reason():
    optimizer = sx.optim.constrain(optax.lookahead(optax.sgd(0.1), 5, 0.5))
    with pytest.raises(TypeError, match="averages two sets"):
        optimizer.init(optax.LookaheadParams.init_synced(START))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [sx.optim.constrain, sx.optim.parametrize])
@pytest.mark.parametrize(
    "search", [None, optax.scale_by_backtracking_linesearch(30, store_grad=True)]
)
def test_a_line_search_follows_the_retraction_beside_a_free_leaf(search, wrap):
    def cost(x):
        return jnp.sum(x["U"] * (A @ x["U"])) + jnp.sum((x["b"] - x["U"][0] @ x["U"][0]) ** 2)

    inner = optax.lbfgs() if search is None else optax.lbfgs(linesearch=search)
    optimizer = wrap(inner, constrained={"U": True, "b": False})

    @jax.jit
    def step(x, state):
        value, G = optax.value_and_grad_from_state(cost)(x, state=state)
        updates, state = optimizer.update(G, state, x, value=value, grad=G, value_fn=cost)
        return optax.apply_updates(x, updates), state

    x = {"U": jnp.asarray(START), "b": jnp.zeros(2)}
    state, values = optimizer.init(x), []
    for _ in range(80):
        x, state = step(x, state)
        values.append(cost(x))
        assert_allclose(optax.tree.get(state, "value"), values[-1], rtol=1e-12)
    assert np.all(np.diff(values) <= 1e-12)
    assert_allclose(values[-1], 6, atol=1e-8)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("inner", [optax.adamax(1e-2), optax.adamaxw(1e-2), optax.adam(1e-2)])
def test_the_path_does_not_depend_on_the_unit(inner):
    def end(unit):
        return train(sx.optim.constrain(inner), lambda U: unit * jnp.sum(U * (A @ U)), START, 40)

    assert_allclose(end(1.0), end(1e6), atol=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize(
    "make",
    [
        lambda rate: sx.optim.constrain(optax.adamw(rate)),
        lambda rate: sx.optim.adam(rate, retraction=sx.QR()),
        sx.optim.muon,
    ],
)
def test_noise_in_half_precision_shrinks_with_the_step(make, dtype, rng):
    U, G = (
        jnp.asarray(oracles.point(rng, (64, 16)), dtype),
        jnp.asarray(rng.normal(size=(64, 16)), dtype),
    )
    ends = [train(make(rate), lambda U: jnp.sum(G * U), U, 2000) for rate in (1e-11, 1e-7)]
    still, slow = (np.linalg.norm(np.asarray(V - U, float)) / 4 for V in ends)
    assert still < 3e-4 and still < slow < 8e-3


@pytest.mark.parametrize("mask", [{"kernel": True, "bias": False}, sx.by_path({"kernel": True})])
@pytest.mark.parametrize("name", ["adam", "adamw", "parametrize"])
def test_tree_map_params_reaches_the_moments(mask, name):
    optimizer = OPTIMIZERS[name](0.1, constrained=mask)
    state = optimizer.init({"kernel": jnp.asarray(START), "bias": jnp.zeros(2)})
    mapped = optax.tree_map_params(optimizer, jnp.ones_like, state)
    for leaf in jax.tree.leaves(mapped):
        assert np.all(leaf == (leaf.dtype != np.int32))


@pytest.mark.parametrize(
    "shape, names", [((8, 4), ("data", "model")), ((3, 8, 4), ("layers", None, "model"))]
)
def test_the_second_moment_names_only_its_own_axes(shape, names):
    U, optimizer = sx.random_point(KEY, shape), sx.optim.adam(1e-3)
    for params in (
        {"w": nn.Partitioned(U, names)},
        nnx.State({"w": nnx.Param(U, out_sharding=names, eager_sharding=False)}),
    ):
        state = optimizer.init(params)
        after = optimizer.update(params, state, params)[1]
        assert jax.tree.structure(after) == jax.tree.structure(state)
        box = state.nu["w"]
        assert (box.names if isinstance(box, nn.Partitioned) else box.out_sharding) == names[:-2]
        stored = state._replace(nu=jax.tree.map(lambda x: jnp.zeros(shape[:-2]), params))
        assert jax.tree.structure(
            optimizer.update(params, stored, params)[1]
        ) == jax.tree.structure(stored)
