"""Run many copies of a while loop in a few lanes, each lane taking the next copy when it is done.

Under `vmap` a batch runs as long as its slowest member. Here a lane idles only at the end.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import PyTree


class _State(NamedTuple):
    queue: list[Array]  # the state of every copy, as it began or as it ended
    lanes: list[Array]
    owners: Array  # the copy in each lane; past the end of the queue if the lane is idle
    waiting: Array  # the next copy


def refilled_loop(step: Callable[[list], list], start: list[Array], width: int) -> list[Array]:
    """Apply `step` to each copy for as long as its last entry, a flag, is true.

    The copies lie along the last axis of the arrays, and `step` sees `width` of them.
    """
    count, lanes = start[0].shape[-1], jnp.arange(width, dtype=jnp.int32)

    def done(state: _State) -> Array:
        return ~state.lanes[-1] & (state.owners < count)

    def refill(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, lane = carry
        owner = lax.dynamic_index_in_dim(state.owners, lane, 0, False, allow_negative_indices=False)
        queue = _copy(state.lanes, lane, state.queue, owner)
        loaded = _copy(queue, state.waiting, state.lanes, lane)
        owners = jnp.where(lanes == lane, state.waiting, state.owners)
        return with_lane(_State(queue, loaded, owners, state.waiting + 1))

    def with_lane(state: _State) -> tuple[_State, Array]:
        return state, jnp.max(jnp.where(done(state), lanes, -1))

    def advance(state: _State) -> _State:
        state = lax.while_loop(lambda carry: carry[1] >= 0, refill, with_lane(state))[0]
        return state._replace(lanes=step(state.lanes))

    first = _State(start, [x[..., :width] for x in start], lanes, jnp.int32(width))
    return lax.while_loop(lambda state: state.waiting < count + width, advance, first).queue


def _copy(source: PyTree, column: Array, target: PyTree, place: Array) -> PyTree:
    """Copy a column of each table. An index past the end reads the last."""

    def copy(x: Array, y: Array) -> Array:
        part = lax.dynamic_slice_in_dim(x, column, 1, x.ndim - 1, allow_negative_indices=False)
        return lax.dynamic_update_slice_in_dim(
            y, part, place, x.ndim - 1, allow_negative_indices=False
        )

    return jax.tree.map(copy, source, target)
