import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import stiefax as sx
from stiefax._scan import map_in_turn, scan
from tests import oracles
from tests.optim.training import OPTIMIZERS, stepper, train

every_optimizer = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)


def test_sgd_with_the_papers_retraction_reproduces_minimize(rng):
    start, method = oracles.point(rng, (4, 2)), sx.SteepestDescent(sx.Constant(0.1))
    result = sx.minimize(
        oracles.CASE_I, start, method=method, rtol=0, max_steps=50, history="points"
    )
    optimizer = sx.optim.sgd(0.1, retraction=sx.PivotedCayley())
    assert_allclose(
        train(optimizer, oracles.CASE_I, start, 50), result.history.point[1:], atol=1e-13
    )


@pytest.mark.parametrize("rule", ["momentum", "nesterov", "adam"])
def test_steps_equal_the_rule_written_in_numpy(rng, rule, strict):
    U, target = oracles.point(rng, (2, 6, 3), True)
    if rule == "adam":
        optimizer = sx.optim.adam(0.05, 0.8, 0.9, 1e-3, retraction=sx.Polar())
    else:
        optimizer = sx.optim.sgd(0.05, 0.8, rule == "nesterov", retraction=sx.Polar())
    path = np.asarray(train(optimizer, lambda U: oracles.distance(U, target), U, 10))
    m = v = 0
    for t, found in enumerate(path, 1):
        g = oracles.tangent(U, 2 * (U - target))
        m, v = 0.8 * m + g, 0.9 * v + 0.1 * np.sum(np.abs(g) ** 2) / 3
        adam = 0.2 * m / (1 - 0.8**t) / (np.sqrt(v / (1 - 0.9**t)) + 1e-3)
        U = oracles.polar(U - 0.05 * {"momentum": m, "nesterov": g + 0.8 * m, "adam": adam}[rule])
        m = oracles.tangent(U, m)
        assert_allclose(found, U, atol=1e-13)


@pytest.mark.parametrize(
    "name, plain",
    [("sgd", optax.sgd(0.03, 0.9)), ("adam", optax.adam(0.03)), ("adamw", optax.adamw(0.03))],
)
def test_free_leaves_get_exactly_what_optax_gives(rng, name, plain):
    params = {"U": np.eye(4, 2), "b": rng.normal(size=(4, 2))}
    ours = OPTIMIZERS[name](0.03, constrained={"U": True, "b": False})
    # XLA rounds a larger tree differently in the last bit, so give optax the same leaves.
    seen = params if name == "adamw" else {"b": params["b"]}
    state, plain_state = ours.init(params), plain.init(seen)
    for gradient in rng.normal(size=(3, 4, 2)):
        gradients = dict.fromkeys(params, jnp.asarray(gradient))
        updates, state = ours.update(gradients, state, params)
        expected, plain_state = plain.update({k: gradients[k] for k in seen}, plain_state, seen)
        assert_array_equal(updates["b"], expected["b"])


FAR = pytest.mark.xfail(strict=True, reason="a fixed chart only creeps towards a half turn")


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "make",
    [pytest.param(x, id=k, marks=[FAR] * (k == "parametrize")) for k, x in OPTIMIZERS.items()],
)
def test_every_form_of_leaf_trains(rng, make):
    shapes = {"wide": (2, 5), "stack": (2, 4, 2), "unit": (3,), "conv": (2, 2, 3), "free": (3, 2)}
    mask = dict.fromkeys(shapes, True) | {"conv": sx.Flattened(), "free": False, "complex": True}

    def draw():
        arrays = {key: rng.normal(size=shape) for key, shape in shapes.items()}
        return sx.project(arrays | {"complex": oracles.gaussian(rng, (3, 3), True)}, mask)

    def loss(x):
        return sum(oracles.distance(x[key], target[key]) for key in x)

    start, target = draw(), draw()
    path = train(make(0.03, constrained=mask), loss, start, 600)
    assert loss(jax.tree.map(lambda x: x[-1], path)) < 1e-6


@pytest.mark.slow
@every_optimizer
@pytest.mark.parametrize(
    "shape, rate, steps", [((20, 5), 0.01, 100_000), ((6, 6), 1e-6, 100_000), ((20, 5), 1e3, 500)]
)
def test_noisy_float32_steps_stay_feasible(make, shape, rate, steps, float32):
    path = noisy_path(make(rate), sx.random_point(jax.random.key(0), shape), steps)
    assert max(map(oracles.infeasibility, path[:: -steps // 100])) <= 1e-5 * np.sqrt(shape[1])


def noisy_path(optimizer, start, steps):
    def step(carry, gradient):
        updates, state = optimizer.update(gradient, carry[1], carry[0])
        U = optax.apply_updates(carry[0], updates)
        return (U, state), U

    noise = np.random.default_rng(0).normal(size=(steps, *start.shape)).astype(start.dtype)
    return np.asarray(scan(step, (start, optimizer.init(start)), noise)[1])


@pytest.mark.mostly_slow
@every_optimizer
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_weights_stay_within_their_rounding(make, dtype, float32):
    start = sx.random_point(jax.random.key(0), (20, 5), dtype)
    path = noisy_path(make(0.01), start, 2000)
    assert path.dtype == dtype and np.abs(path[-1] - path[0]).max() > 0.1
    assert max(map(oracles.infeasibility, path[::20])) <= float(jnp.finfo(dtype).eps) * np.sqrt(5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("make", [sx.optim.sgd, sx.optim.adam])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.complex128])
def test_a_zero_gradient_moves_nothing(make, dtype):
    start = sx.random_point(jax.random.key(0), (7, 3), dtype)
    assert_array_equal(train(make(1.0), lambda U: 0.0, start, 3)[-1], start)


@every_optimizer
def test_after_a_traced_init_the_first_update_projects(rng, make):
    X = rng.normal(size=(2, 6, 3)) * np.array([5, 1e-290])[:, None, None]
    first = jax.vmap(lambda X: train(make(0.0), jnp.sum, X, 1)[0])(X)
    assert_allclose(first, oracles.polar(X), atol=1e-12)


@every_optimizer
@pytest.mark.parametrize(
    "leaf, mask, complaint",
    [
        (np.ones((3, 2)), None, r"params\['a'\]\['w'\] is not orthonormal.*stiefax.project"),
        (np.full((3, 2), np.nan), None, "not orthonormal"),
        (np.eye(2, dtype=int), None, r"params\['a'\]\['w'\] has dtype int.*mark it False"),
        (1.0, None, r"params\['a'\]\['w'\] is a scalar.*Mark it False"),
        (np.eye(2), {"a": {"v": True}}, r"says nothing of params\['a'\]\['w'\].*Give True"),
    ],
)
def test_bad_parameters_are_named_at_init(make, leaf, mask, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        make(0.1, constrained=mask).init({"a": {"w": leaf}})


@every_optimizer
def test_update_needs_params(make):
    with pytest.raises(ValueError, match=r"update\(grads, state, params\)"):
        make(0.1).update(np.eye(2), make(0.1).init(np.eye(2)))


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "shape, rate",
    [
        ((7, 3), 0.1),
        ((4, 4), 0.1),
        ((16, 8), 0.1),
        ((60, 50), 1e-7),
        ((60, 50), 0.02),
        ((220, 20), 0.1),
    ],
)
def test_the_default_step_rotates_weights_and_momentum_together(rng, shape, rate):
    U, target = oracles.point(rng, (2, *shape), True)
    path = train(sx.optim.sgd(rate, 0.9), lambda U: oracles.distance(U, target), U, 5)
    identity, m = np.eye(len(U)), 0
    for found in np.asarray(path):
        m = 0.9 * m + oracles.tangent(U, 2 * (U - target))
        half = -rate * (identity - U @ U.conj().T / 2) @ m @ U.conj().T
        rotation = oracles.dense_cayley(identity, half - half.conj().T)
        U, m = rotation @ U, rotation @ m
        assert_allclose(found, U, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(200, 40), (48, 48)])
@pytest.mark.parametrize("rate, steps", [(1e-4, 3000), (0.1, 1000), (1e3, 200)])
def test_weights_whose_drift_is_sampled_stay_feasible(shape, rate, steps, float32):
    path = noisy_path(sx.optim.adam(rate), sx.random_point(jax.random.key(0), shape), steps)
    assert max(map(oracles.infeasibility, path[::7])) <= 1e-5 * np.sqrt(shape[1])


@every_optimizer
def test_a_loop_without_jit_compiles_only_at_first(make, compilations):
    optimizer, U = make(0.1), jnp.asarray(oracles.PAPER_STARTS[0])
    step, carry = stepper(optimizer, oracles.CASE_I), (U, optimizer.init(U))
    for _ in range(3):
        compilations.clear()
        carry, _ = step(carry)
    assert not compilations


@pytest.mark.parametrize("shape", [(20, 4), (6, 6)])
def test_adam_stays_feasible_where_the_gradient_is_almost_all_normal(rng, shape, float32):
    target, optimizer = oracles.point(rng, shape).astype("float32"), sx.optim.adam(1e-2)

    def step(state, _):
        U, moments = state
        updates, moments = optimizer.update(1000 * U + (U - target), moments, U)
        return (U + updates, moments), U

    start = oracles.polar(target + 0.1 * rng.normal(size=shape)).astype("float32")
    path = scan(step, (start, optimizer.init(start)), length=2000)[1]
    assert max(map(oracles.infeasibility, np.asarray(path))) < 1e-5 * shape[1] ** 0.5
    assert np.abs(path[500] - target).max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-5, 0.1, 2.0])
def test_a_run_can_be_differentiated_by_its_learning_rate(rng, rate):
    start, target = oracles.point(rng, (2, 30, 5))
    found, wanted = rate_derivatives(rate, start, target)
    assert_allclose(found, wanted, rtol=1e-5)


@jax.jit
def rate_derivatives(rate, start, target):
    def loss(U):
        return oracles.distance(U, target)

    def final(rate):
        return loss(train(sx.optim.adam(rate), loss, start, 3)[-1])

    ahead, behind = map_in_turn(final, rate + jnp.array([1e-6, -1e-6]))
    return jax.grad(final)(rate), (ahead - behind) / 2e-6
