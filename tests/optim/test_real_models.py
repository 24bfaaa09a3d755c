"""Sharded, deep, spiky and in half precision."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from stiefax._scan import scan
from tests import oracles
from tests.optim.training import OPTIMIZERS, train

KEY = jax.random.key(0)
ALL = {**OPTIMIZERS, "muon": sx.optim.muon}
every_optimizer = pytest.mark.parametrize("make", ALL.values(), ids=ALL)

# The shape, the mark, the sharding, and whether the weight must never be gathered.
PLACED = {
    "rows": ((64, 8), True, ("d",), True),
    "columns": ((64, 8), True, (None, "d"), False),
    "wide": ((8, 68), True, (None, "d"), True),
    "stack": ((4, 12, 8), True, ("d",), True),
    "heads": ((16, 4, 12), sx.Flattened(split=1), (None, "d"), True),
    "axes": ((16, 4, 3), sx.Axes(0, 2), (None, "d"), True),
    "unit": ((20, 3), sx.Scaled(2.0, sx.UnitVectors()), ("d",), True),
    "pencil": ((24, 2), sx.Generalized(np.arange(1.0, 25)), ("d",), False),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=str)
@pytest.mark.parametrize("name", ALL)
def test_any_sharding_is_kept(rng, name, kind):
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    for keys in [k for k in PLACED if PLACED[k][3]], [k for k in PLACED if not PLACED[k][3]]:
        mask = [{k: PLACED[k][1] for k in keys}] * 2
        gradients = [{k: rng.normal(size=PLACED[k][0]) for k in keys} for _ in range(2)]
        params = sx.project(jax.tree.map(lambda x: rng.normal(size=x.shape), gradients), mask)
        optimizer = ALL[name](0.01, constrained=mask)
        update, places = (
            jax.jit(optimizer.update),
            [{k: jax.NamedSharding(mesh, jax.P(*PLACED[k][2])) for k in keys}] * 2,
        )
        wanted = update(gradients, optimizer.init(params), params)[0]
        gradients, params = jax.device_put((gradients, params), (places, places))
        with jax.set_mesh(mesh):
            state = optimizer.init(params)
            compiled = update.lower(gradients, state, params).compile()
            updates, after = compiled(gradients, state, params)
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), updates, wanted)
        for new, old in zip(
            jax.tree.leaves((updates, after)), jax.tree.leaves((params, state)), strict=True
        ):
            assert new.ndim == 0 or new.sharding.is_equivalent_to(old.sharding, new.ndim)
        assert not PLACED[keys[0]][3] or not re.search("all-gather|all-to-all", compiled.as_text())


@every_optimizer
def test_loops_and_conditionals_do_not_grow_with_depth(make):
    def count(depth):
        params, optimizer = [jnp.eye(48, 40)] * depth, make(0.1)
        text = (
            jax.jit(optimizer.update)
            .lower(params, jax.eval_shape(optimizer.init, params), params)
            .as_text()
        )
        return [text.count(f"stablehlo.{name}") for name in ("while", "case", "dot_general")]

    assert count(2) == count(12)


def run(optimizer, start, gradient, steps):
    def step(carry, i):
        updates, state = optimizer.update(gradient(carry[0], i), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return scan(step, start, steps)[0]


def clipped_adamw(rate):
    return sx.optim.constrain(optax.chain(optax.clip_by_global_norm(10.0), optax.adamw(rate)))


def loss_after_a_spike(make):
    (U, T), optimizer = sx.random_point(KEY, (2, 64, 16)), make(0.01)

    @jax.jit
    def loss(spike, when):
        def gradient(W, i):
            return (2 * (W - T)).at[0, 0].add(jnp.where(i == when, spike, 0))

        return oracles.distance(
            run(optimizer, (U, optimizer.init(U)), gradient, jnp.arange(2000))[0], T
        )

    return loss


UNCUT = pytest.mark.xfail(strict=True, reason="constrain cuts no spike: its inner optimiser must")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "make",
    [ALL["sgd"], ALL["adam"], ALL["muon"], clipped_adamw, pytest.param(ALL["adamw"], marks=UNCUT)],
)
def test_one_spike_does_no_lasting_harm(make, float32):
    loss = loss_after_a_spike(make)
    for spike in 1e3, 1e8, 3e38:
        assert loss(spike, 5) < 0.1
    assert loss(1e30, 0) < 0.1


@pytest.mark.slow
def test_a_huge_gradient_that_is_not_cut_leaves_the_weights_finite(float32):
    loss = loss_after_a_spike(ALL["adamw"])
    assert loss(1e30, 0) < np.inf and loss(3e38, 5) < np.inf


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name, dtype", [("adam", "bfloat16"), ("adamw", "bfloat16"), ("adam", "float16")]
)
def test_half_precision_learns_from_steps_below_its_rounding_and_resumes(name, dtype, float32):
    U, T = sx.random_point(KEY, (2, 64, 16))
    U, optimizer = U.astype(dtype), ALL[name](5e-4 if name == "adam" else 1e-4)

    @jax.jit
    def onwards(carry):
        return run(optimizer, carry, lambda W, _: (2 * (W - T)).astype(dtype), jnp.arange(3000))

    half = onwards((U, optimizer.init(U)))
    end, again = onwards(half)[0], onwards(pickle.loads(pickle.dumps(half)))[0]
    assert end.dtype == dtype and oracles.distance(end, T) < 0.5
    assert_array_equal(end, again)


def test_rounding_is_unbiased(float32):
    U = sx.random_point(KEY, (4000, 2), constrained=sx.UnitVectors()).astype("bfloat16")
    turn = jnp.stack([-U[:, 1], U[:, 0]], axis=1)
    optimizer = sx.optim.sgd(2e-4, constrained=sx.UnitVectors())
    update = optimizer.update(-turn, optimizer.init(U), U)[0]
    assert_allclose(np.sum(update.astype("f4") * turn.astype("f4"), axis=1).mean(), 2e-4, rtol=0.25)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "shape, is_complex", [((40, 6), False), ((30, 20), True), ((12, 12), False), ((128, 32), True)]
)
def test_muon_nears_the_exact_maximum(rng, shape, is_complex):
    U, optimizer = oracles.point(rng, shape, is_complex), sx.optim.muon(1e-6)
    direction = jax.jit(lambda G: optimizer.update(G, optimizer.init(U), U)[0] / -1e-6)
    rank_one = np.outer(*(oracles.gaussian(rng, n, is_complex) for n in shape))
    for G in oracles.gaussian(rng, shape, is_complex), rank_one, 1e-30 * rank_one:
        Z, S = direction(G), G @ U.conj().T - U @ G.conj().T
        assert np.vdot(G, Z).real > 0.95 * np.linalg.norm(S, "nuc") / 2
        assert np.linalg.norm(Z, 2) < 1 + 1e-5
    assert not direction(0 * G).any() and not direction(U).any()


def test_the_other_arguments_of_optax_mean_the_same():
    """On a circle and for short steps, the angle is a free weight whose gradient is given."""
    slopes, options = np.cos(np.arange(8.0)), {"eps_root": 0.3, "nesterov": True}

    def gradient(u, i):
        return jnp.asarray(slopes)[i] * jnp.stack([-u[1], u[0]])

    ours, theirs, start = (
        sx.optim.adam(1e-5, **options),
        optax.adam(1e-5, **options),
        jnp.array([1.0, 0]),
    )
    u = run(ours, (start, ours.init(start)), gradient, jnp.arange(8))[0]
    angle = run(
        theirs, (0.0, theirs.init(0.0)), lambda _, i: jnp.asarray(slopes)[i], jnp.arange(8)
    )[0]
    assert_allclose(u[1], angle, rtol=1e-7)
    for narrow in (
        sx.optim.adam(0.1, mu_dtype="bfloat16"),
        sx.optim.sgd(0.1, 0.9, accumulator_dtype="bfloat16"),
    ):
        assert (
            run(narrow, (start, narrow.init(start)), gradient, jnp.arange(2))[1].mu.dtype
            == "bfloat16"
        )
    assert set(optax.inject_hyperparams(sx.optim.adam)(0.1).init(start).hyperparams) == {
        "learning_rate",
        "b1",
        "b2",
        "eps",
    }


@pytest.mark.slow
@every_optimizer
def test_a_long_stack_steps_like_its_parts(rng, make):
    start, target = oracles.point(rng, (2, 70, 3, 2))
    whole, part = (
        train(make(0.3), lambda U, k=k: oracles.distance(U, target[:k]), start[:k], 5)
        for k in (70, 2)
    )
    assert_allclose(whole[:, :2], part, atol=1e-12)


@every_optimizer
def test_mistaken_masks_are_named(make):
    params = {"kernel": jnp.eye(3), "bias": jnp.zeros(3)}
    with pytest.warns(UserWarning, match="marks no leaf"):
        make(0.1, constrained=False).init(params)
    optimizer = make(0.1)
    with pytest.raises(ValueError, match="bias"):
        jax.jit(lambda: optimizer.init(params))()
    with pytest.warns(UserWarning, match="bias"):
        state = jax.jit(optimizer.init)(params)
    with pytest.raises(ValueError, match=r"params\['bias'\] is zero"):
        optimizer.update(params, state, params)
    assert not jax.jit(optimizer.update)(params, state, params)[0]["bias"].any()
