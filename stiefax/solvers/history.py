"""The iterates of a solve."""

from typing import NamedTuple

import jax
from jax import Array

from .._types import Point, PyTree


class _Fields(NamedTuple):
    value: Array
    grad_norm: Array
    step_size: Array
    point: Point


class History(_Fields):
    """The iterates of a solve. Entry k describes the iterate after k steps; entry 0 is the start.

    A direct call gives `steps + 1` entries. Under `jit` or `vmap` there are `max_steps + 1`, and
    in a batch as many as the longest run needs; the unused entries are NaN. As a tuple it holds
    the first four attributes.

    Attributes:
        value: The cost.
        grad_norm: The norm of the Riemannian gradient.
        step_size: The step that led here: λ for `SteepestDescent`, and its norm for other methods.
        point: The iterates with `history="points"`, and otherwise `None`.
        evaluations: The evaluations so far, as floats. The last entry is `Result.evaluations`.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), history=True)
        >>> print(result.history.value[0], len(result.history.value) == result.steps + 1)
        1.0 True
    """

    evaluations: PyTree = None

    def __new__(
        cls,
        value: Array,
        grad_norm: Array,
        step_size: Array,
        point: Point,
        evaluations: Array | None = None,
    ) -> "History":
        self = super().__new__(cls, value, grad_norm, step_size, point)
        self.evaluations = evaluations
        return self

    def _replace(self, **changes: PyTree) -> "History":  # type: ignore[override]
        return History(**{**self._asdict(), "evaluations": self.evaluations, **changes})


HISTORY_FIELDS = (*History._fields, "evaluations")
jax.tree_util.register_pytree_with_keys(
    History,
    lambda x: (
        [(jax.tree_util.GetAttrKey(name), getattr(x, name)) for name in HISTORY_FIELDS],
        None,
    ),
    lambda _, children: History(*children),
)
