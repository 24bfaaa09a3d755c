"""Marks that rearrange the entries of a leaf into a stack of tall orthonormal matrices."""

import abc
import dataclasses
import math
import operator

import numpy as np
from jax import Array

from .. import _arrays as xp

Shape = tuple[int, ...]


class Mark:
    """A constraint on a leaf, for `constrained=`."""


class Layout(Mark, abc.ABC):
    """A mark whose map to the stack keeps every length and angle."""

    @abc.abstractmethod
    def stack_axes(self, shape: Shape) -> tuple[int, ...]:
        """Return the axes along which independent matrices lie, or raise if `shape` is unfit."""

    @abc.abstractmethod
    def folded_shape(self, shape: Shape) -> Shape: ...

    @abc.abstractmethod
    def fold(self, array: Array) -> Array: ...

    @abc.abstractmethod
    def unfold(self, stack: Array, shape: Shape) -> Array: ...


class _Reshaped(Layout):
    """A layout that reshapes, and transposes if that gives wide matrices."""

    @abc.abstractmethod
    def matrix_shape(self, shape: Shape) -> Shape: ...

    def stack_axes(self, shape: Shape) -> tuple[int, ...]:
        return tuple(range(len(self.matrix_shape(shape)) - 2))

    def folded_shape(self, shape: Shape) -> Shape:
        *stack, n, p = self.matrix_shape(shape)
        return (*stack, max(n, p), min(n, p))

    def fold(self, array: Array) -> Array:
        array = array.reshape(self.matrix_shape(array.shape))
        return array.mT if array.shape[-2] < array.shape[-1] else array

    def unfold(self, stack: Array, shape: Shape) -> Array:
        n, p = self.matrix_shape(shape)[-2:]
        return (stack.mT if n < p else stack).reshape(shape)


@dataclasses.dataclass(frozen=True)
class Matrices(_Reshaped):
    """What the mark True stands for: the last two axes are a matrix, and one axis is a vector."""

    def matrix_shape(self, shape: Shape) -> Shape:
        return (*shape, 1) if len(shape) == 1 else shape

    def __repr__(self) -> str:
        return "True"


@dataclasses.dataclass(frozen=True)
class Rotations(_Reshaped):
    """Marks a real square matrix, or a stack of them, with determinant +1: the group SO(n).

    A start is projected on the nearest rotation (Kabsch, 1976), and no step changes a determinant.

    Example:
        >>> R = sx.random_point(jax.random.key(0), (100, 3, 3), constrained=sx.Rotations())
        >>> print((jnp.linalg.det(R) > 0).all())
        True
    """

    def matrix_shape(self, shape: Shape) -> Shape:
        if len(shape) < 2 or shape[-2] != shape[-1]:
            raise ValueError(f"has the shape {shape}, but Rotations() needs square matrices")
        return shape


@dataclasses.dataclass(frozen=True)
class Flattened(_Reshaped):
    """Marks a leaf that is orthonormal once reshaped to a matrix.

    The default suits a Flax convolution, of shape `(height, width, in, out)`. `split=1` suits one
    of Equinox, `(out, in, height, width)`, and an attention kernel, `(d, heads, size)`.

    Args:
        split: The first axis of the columns. Those before it are the rows.
        stack: The number of leading axes along which independent matrices lie.

    Example:
        >>> kernel = sx.random_point(jax.random.key(0), (3, 3, 2, 4), constrained=sx.Flattened())
        >>> print(sx.feasibility(kernel.reshape(18, 4)) < 1e-5)
        True
    """

    split: int = -1
    stack: int = 0

    def __post_init__(self) -> None:
        _make_integers(self, "split", "stack")

    def matrix_shape(self, shape: Shape) -> Shape:
        split = self.split + len(shape) * (self.split < 0)
        if len(shape) == 1 and (self.split, self.stack) == (-1, 0):
            return (*shape, 1)
        if not 0 <= self.stack <= split < len(shape):
            raise ValueError(f"has the shape {shape}, for which an axis of {self} is out of range")
        return (
            *shape[: self.stack],
            math.prod(shape[self.stack : split]),
            math.prod(shape[split:]),
        )


@dataclasses.dataclass(frozen=True)
class UnitVectors(Layout):
    """Marks a leaf whose vectors along an axis each have norm 1: the oblique manifold.

    Args:
        axis: The axis along which the entries of one vector lie.

    Example:
        >>> print(sx.project(jnp.array([[2.0, 0], [3, 0]]), constrained=sx.UnitVectors())[:, 0])
        [1. 1.]
    """

    axis: int = -1

    def __post_init__(self) -> None:
        _make_integers(self, "axis")

    def stack_axes(self, shape: Shape) -> tuple[int, ...]:
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"has the shape {shape}, for which the axis of {self} is out of range")
        return tuple(axis for axis in range(len(shape)) if axis != self.axis % len(shape))

    def folded_shape(self, shape: Shape) -> Shape:
        return (*(shape[axis] for axis in self.stack_axes(shape)), shape[self.axis], 1)

    def fold(self, array: Array) -> Array:
        return xp.moveaxis(array, self.axis, -1)[..., None]

    def unfold(self, stack: Array, shape: Shape) -> Array:
        return xp.moveaxis(stack[..., 0], -1, self.axis)


@dataclasses.dataclass(frozen=True)
class Axes(Layout):
    """Marks a leaf whose matrices lie along the given axes. All other axes are the stack.

    Flax stores an attention kernel as `(d, heads, size)`, so `Axes(0, 2)` makes each head
    orthonormal. Its output kernel, `(heads, size, d)`, takes `Axes(1, 2)`. As for any matrix, it is
    the rows that are orthonormal if they are fewer than the columns.

    Args:
        rows: An axis, or a tuple of axes that are merged in this order.
        columns: The same for the columns.

    Example:
        >>> kernel = sx.random_point(jax.random.key(0), (8, 5, 3), constrained=sx.Axes(0, 2))
        >>> print(sx.feasibility(kernel[:, 4, :]) < 1e-5)
        True
    """

    rows: int | tuple[int, ...]
    columns: int | tuple[int, ...]

    def __post_init__(self) -> None:
        for name in "rows", "columns":
            axes = np.asarray(getattr(self, name))
            if axes.dtype.kind not in "iu" or axes.ndim > 1 or not axes.size:
                raise TypeError(
                    f"{name} must be an axis or a tuple of axes, but it is {getattr(self, name)!r}."
                )
            object.__setattr__(self, name, tuple(axes.tolist()) if axes.ndim else axes.item())

    def _parts(self, shape: Shape) -> list[list[int]]:
        """Return the axes of the stack, of the longer side and of the shorter one."""
        sides = [np.ravel(self.rows).tolist(), np.ravel(self.columns).tolist()]
        if not all(-len(shape) <= axis < len(shape) for side in sides for axis in side):
            raise ValueError(f"has the shape {shape}, for which an axis of {self} is out of range")
        rows, columns = ([axis % len(shape) for axis in side] for side in sides)
        if len({*rows, *columns}) < len(rows + columns):
            raise ValueError(f"has the shape {shape}, for which {self} names an axis twice")
        stack = [axis for axis in range(len(shape)) if axis not in rows + columns]
        is_wide = math.prod(shape[i] for i in rows) < math.prod(shape[i] for i in columns)
        return [stack, columns, rows] if is_wide else [stack, rows, columns]

    def stack_axes(self, shape: Shape) -> tuple[int, ...]:
        return tuple(self._parts(shape)[0])

    def folded_shape(self, shape: Shape) -> Shape:
        stack, *sides = ([shape[axis] for axis in part] for part in self._parts(shape))
        return (*stack, *map(math.prod, sides))

    def fold(self, array: Array) -> Array:
        order = sum(self._parts(array.shape), [])
        return array.transpose(order).reshape(self.folded_shape(array.shape))

    def unfold(self, stack: Array, shape: Shape) -> Array:
        order = sum(self._parts(shape), [])
        return stack.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())


def _make_integers(mark: Mark, *names: str) -> None:
    for name in names:
        try:
            object.__setattr__(mark, name, operator.index(getattr(mark, name)))
        except TypeError:
            raise TypeError(
                f"{name} must be an integer, but it is {getattr(mark, name)!r}."
            ) from None
