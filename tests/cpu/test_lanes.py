import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from stiefax.cpu.lanes import lanewise
from stiefax.execution.blocks import lane_depth
from stiefax.tracing.compiling import INNER_LOOP


def test_lanewise_equals_vmap_on_varied_operations(rng):
    table = rng.normal(size=(3, 4))

    def function(X, k):
        noise = jax.random.normal(jax.random.fold_in(jax.random.key(0), k), (2,))
        grown = jax.lax.while_loop(lambda y: y.sum() < 50, lambda y: 2 * y, jnp.abs(X) + 0.1)
        return {
            "algebra": (jnp.linalg.slogdet(X.T @ X)[1], jnp.einsum("ij,jk->k", table, X)),
            "indexing": (X[k % 4], X.at[k % 4].add(1), jnp.sort(X, axis=0), X[::-1, 1], X.argmax()),
            "shapes": (
                jnp.pad(X, 1),
                jnp.concatenate([X, table.T], axis=1),
                X.ravel("F"),
                X.cumsum(0),
            ),
            "control": (grown, jax.lax.cond(X[0, 0] > 0, jnp.sin, jnp.cos, X), jax.nn.relu(X)),
            "mixed": (noise, jnp.fft.fft(X).real, X**k, jnp.clip(X, 0, table[0, 0]), table, 1.0),
        }

    arguments = jnp.asarray(rng.normal(size=(4, 4, 2))), jnp.arange(4)
    found = jax.jit(lambda *x: lanewise(function, 4, *x))(*arguments)
    jax.tree.map(assert_allclose, found, jax.jit(jax.vmap(function))(*arguments))


def count_down(start, stride):
    def step(state):
        return state[0] - stride, state[1] + jnp.array([1, state[0]])

    with jax.named_scope(INNER_LOOP):
        return jax.lax.while_loop(
            lambda state: state[0] >= stride, step, (start, jnp.zeros(2, int))
        )


refilled = jax.jit(lambda *x: lanewise(count_down, 3, *x))


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 9)), min_size=11, max_size=11))
def test_refilled_lanes_give_each_member_its_own_result(members):
    rest, totals = refilled(*np.array(members).T)
    assert_array_equal(rest, [start % stride for start, stride in members])
    visited = [range(start, stride - 1, -stride) for start, stride in members]
    assert_array_equal(totals, [(len(x), sum(x)) for x in visited])


def test_a_marked_loop_runs_in_narrow_lanes():
    assert "tensor<2x3xi64>" in refilled.lower(*np.ones((2, 11), int)).as_text()


def test_many_tiny_starts_are_queued_for_the_lanes():
    assert lane_depth(8, 24, jax.make_jaxpr(jnp.sum)(np.ones(8)).jaxpr) > 1
