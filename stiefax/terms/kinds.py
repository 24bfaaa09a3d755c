"""The terms: each is a convex function h of an array, known by its value and its proximal map."""

import abc
import operator
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._data import plain
from .._types import ArrayFunction, Scalar
from .._values import is_traced, static, value_class
from ..geometry.linalg import products, scale
from ..tracing.programs import trace


class Term(abc.ABC):
    """h(of(x)). A constraint is the h that is 0 where it holds, and infinite elsewhere."""

    of: ArrayFunction | None

    def __post_init__(self) -> None:
        if self.of is not None and not callable(self.of):
            raise TypeError(
                f"`of` must be a function of the point, but it is {self.of!r}. "
                f"Write {type(self).__name__}(..., of=lambda x, *args: ...)."
            )

    def fitted(self, form: jax.ShapeDtypeStruct, name: str) -> Self:
        """Return h alone, checked against the array that it will be given."""
        return self._with(of=None)

    def _with(self, **changes: object) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        return new

    @property
    def is_valid(self) -> Array:
        return xp.TRUE

    @abc.abstractmethod
    def prox_residual(self, w: Array, t: Array) -> Array:
        """Return w − prox(w, t), which is t times a subgradient of h at prox(w, t)."""

    def proximal_point(self, w: Array, t: Array) -> Array:
        """Return prox(w, t), the z that minimises h(z) + ‖z − w‖²/2t."""
        return w - self.prox_residual(w, t)

    def evaluate(self, c: Array) -> Array:
        """Return h(c), or 0 for a constraint."""
        return xp.astype(0, c.real.dtype)

    def violation(self, c: Array, z: Array) -> Array:
        """Return how far c is from where h is finite, given a z close by where it is."""
        return xp.astype(0, c.real.dtype)

    def variation(self, c: Array, spread: Array) -> Array:
        """Return about how much h changes when the entries of c change by `spread`."""
        return self.evaluate(xp.broadcast_to(spread, c.shape).astype(c.dtype))

    def pooled(self, spread: Array) -> Array:
        """Give one spread to the entries that h couples, since they must share their t."""
        return spread


class Norm(Term):
    """A weighted sum of the norms of groups of entries. Its proximal map makes exact zeros."""

    weight: Scalar

    def __post_init__(self) -> None:
        super().__post_init__()
        if callable(self.weight):
            name = type(self).__name__
            raise TypeError(f"{name} takes a weight first: write {name}(1.0, of=function).")
        if is_traced(self.weight):
            return
        if np.ndim(self.weight):
            object.__setattr__(self, "weight", plain(self.weight, "weight"))
        weight = np.asarray(self.weight)
        if not jnp.issubdtype(weight.dtype, jnp.number) or np.iscomplexobj(weight):
            raise TypeError(f"weight must be a real number or array, but it is {self.weight!r}.")
        if not (np.isfinite(weight) & (weight >= 0)).all():
            raise ValueError(
                f"weight must be finite and not negative, but it is {self.weight}. A negative norm "
                "is not convex: if you mean it, subtract it in the cost."
            )

    def times(self, factor: xp.Number) -> Self:
        return self._with(weight=scale(factor, self.weight))  # type: ignore[arg-type]

    @abc.abstractmethod
    def grouped(self, entries: Array) -> Array:
        """Return the sum over each group, with the axes of the entries."""

    def squares(self, c: Array) -> Array:
        return self.grouped(products(c, c))

    def _weighted(self, groups: tuple[int, ...], form: jax.ShapeDtypeStruct, name: str) -> Array:
        """Return the weight with an axis for each of `groups`."""
        weight = (
            (jnp if is_traced(self.weight) else np)
            .asarray(self.weight)
            .astype(jnp.finfo(form.dtype).dtype)
        )
        shape = (1,) * (len(groups) - weight.ndim) + weight.shape
        if len(shape) > len(groups) or any(
            a not in (1, b) for a, b in zip(shape, groups, strict=True)
        ):
            raise ValueError(
                f"The weight of {name} has the shape {weight.shape}, but there are {groups} norms "
                "to weigh. Pass one number, or an array that broadcasts to that shape."
            )
        return weight.reshape(shape)

    @property
    def is_valid(self) -> Array:
        return ((self.weight >= 0) & xp.isfinite(self.weight)).all()  # type: ignore[return-value]

    def prox_residual(self, w: Array, t: Array) -> Array:
        squares, threshold = self.squares(w), t * self.weight
        is_outside = squares >= threshold**2
        norms = xp.sqrt(xp.where(is_outside & (squares > 0), squares, 1))
        return scale(xp.where(is_outside, threshold / norms, 1), w)

    def evaluate(self, c: Array) -> Array:
        squares = self.squares(c)
        norms = xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))
        return (self.weight * norms).sum()

    def proximal_jvp(self, w: Array, t: Array, change: Array) -> Array:
        """Return the derivative of prox(w, t) along a change of w."""
        squares, threshold = self.squares(w), t * self.weight
        is_outside = squares >= threshold**2
        squares = xp.where(is_outside & (squares > 0), squares, 1)
        across = change - scale(self.grouped(products(w, change)) / squares, w)
        return xp.where(is_outside, change - scale(threshold / xp.sqrt(squares), across), 0)


@value_class
class L1(Norm):
    """Adds weight·Σ|·|. Of the point itself it gives exact zeros, and of a residual a robust fit.

    Args:
        weight: A number of 0 or more, or an array with one for each entry. It may be traced.
        of: The function whose entries are summed.

    Example:
        >>> b = np.array([4.0, 0.5, 5.0])
        >>> term = sx.terms.L1(1.0)
        >>> result = sx.minimize(lambda u: -b @ u, np.ones(3), terms=[term])
        >>> print(result.point)
        [0.6 0.  0.8]
    """

    weight: Scalar
    of: ArrayFunction | None = static(default=None)

    def fitted(self, form: jax.ShapeDtypeStruct, name: str) -> Self:
        return self._with(of=None, weight=self._weighted(form.shape, form, name))

    def grouped(self, entries: Array) -> Array:
        return entries

    def prox_residual(self, w: Array, t: Array) -> Array:
        if xp.is_complex(w):
            return super().prox_residual(w, t)
        threshold = t * self.weight
        return xp.where(abs(w) < threshold, w, xp.where(w < 0, -threshold, threshold))

    def evaluate(self, c: Array) -> Array:
        return (self.weight * abs(c)).sum()

    def proximal_jvp(self, w: Array, t: Array, change: Array) -> Array:
        if xp.is_complex(w):
            return super().proximal_jvp(w, t, change)
        return xp.where(abs(w) < t * self.weight, 0, change)


@value_class
class L21(Norm):
    """Adds weight·Σ of the norms along an axis. Of the point itself it sets whole rows to zero.

    Args:
        weight: A number of 0 or more, or an array with one for each norm. It may be traced.
        of: The function whose norms are summed.
        axis: The axis along which each norm is taken.

    Example:
        >>> B = np.array([[4.0, 0.0], [0.0, 3.0], [0.2, 0.2]])
        >>> result = sx.minimize(lambda U: -jnp.sum(B * U), B, terms=[sx.terms.L21(1.0)])
        >>> print((result.point[2] == 0).all())
        True
    """

    weight: Scalar
    of: ArrayFunction | None = static(default=None)
    axis: int = static(default=-1)

    def fitted(self, form: jax.ShapeDtypeStruct, name: str) -> Self:
        if not -form.ndim <= operator.index(self.axis) < form.ndim:
            raise ValueError(f"The axis {self.axis} of {name} is out of range for {form.shape}.")
        axis = int(self.axis) % form.ndim
        weight = self._weighted(form.shape[:axis] + form.shape[axis + 1 :], form, name)
        return self._with(of=None, weight=weight[(slice(None),) * axis + (None,)], axis=axis)

    def grouped(self, entries: Array) -> Array:
        return entries.sum(self.axis, keepdims=True)

    def pooled(self, spread: Array) -> Array:
        return spread.max(self.axis, keepdims=True)


@value_class
class Max(Term):
    """Adds the largest entry of `of`, which must be real.

    Args:
        of: A function `(point, *args)` that returns an array.

    Example:
        >>> term = sx.terms.Max(lambda u: u)
        >>> result = sx.minimize(lambda u: 0.0, -np.arange(1.0, 5), terms=[term])
        >>> print(f"{result.value:.4f}")
        -0.5000
    """

    of: ArrayFunction | None = static(default=None)

    def fitted(self, form: jax.ShapeDtypeStruct, name: str) -> Self:
        _check_real(form, name)
        return super().fitted(form, name)

    def prox_residual(self, w: Array, t: Array) -> Array:
        """Project on the simplex of sum t, by sorting (Held, Wolfe and Crowder, 1974)."""
        w = w - xp.stop_gradient(w.max())
        sums = -xp.sort(-w.ravel()).cumsum()
        levels = (sums - t) / xp.namespace(w).arange(1, w.size + 1, dtype=w.dtype)
        level = levels[levels.argmax()]
        return xp.where(w <= level, 0, w - level)

    def evaluate(self, c: Array) -> Array:
        return c.max()

    def pooled(self, spread: Array) -> Array:
        return spread.max()


@value_class
class Equal(Term):
    """Requires every entry of `of` to be zero.

    Args:
        of: A function `(point, *args)` that returns an array.

    Example:
        >>> b = np.array([4.0, 0.5, 5.0])
        >>> term = sx.terms.Equal(lambda u: u[1])
        >>> result = sx.minimize(lambda u: -b @ u, np.ones(3), terms=[term])
        >>> print(f"{result.value**2:.3f}")
        41.000
    """

    of: ArrayFunction | None = static()

    def prox_residual(self, w: Array, t: Array) -> Array:
        return w

    def violation(self, c: Array, z: Array) -> Array:
        return abs(c).max()


@value_class
class AtMost(Term):
    """Requires every entry of `of`, which must be real, to be at most zero.

    Args:
        of: A function `(point, *args)` that returns an array.

    Example:
        >>> b = np.array([4.0, 0.5, 5.0])
        >>> term = sx.terms.AtMost(lambda u: u[2] - 0.6)
        >>> result = sx.minimize(lambda u: -b @ u, np.ones(3), terms=[term])
        >>> print(f"{result.point[2]:.4f}")
        0.6000
    """

    of: ArrayFunction | None = static()

    def fitted(self, form: jax.ShapeDtypeStruct, name: str) -> Self:
        _check_real(form, name)
        return super().fitted(form, name)

    def prox_residual(self, w: Array, t: Array) -> Array:
        return xp.where(w <= 0, 0, w)

    def violation(self, c: Array, z: Array) -> Array:
        return xp.maximum(c.max(), 0)


@value_class
class Proximal(Term):
    """Adds a convex function of your own. Where its value is infinite, it is a constraint.

    Args:
        value: A JAX function from an array to a real number.
        prox: A JAX function `(z, t)` that returns the y which minimises value(y) + ‖y − z‖²/(2t).
        of: The function that gives the array.

    Example:
        >>> shrink = lambda z, t: z - jnp.clip(z, -t, t)
        >>> b = np.array([4.0, 0.5, 5.0])
        >>> term = sx.terms.Proximal(lambda z: jnp.abs(z).sum(), shrink)
        >>> result = sx.minimize(lambda u: -b @ u, np.ones(3), terms=[term])
        >>> print(f"{result.value:.4f}")
        -5.0000
    """

    value: Callable[[Array], Scalar]
    prox: Callable[[Array, Array], Array]
    of: ArrayFunction | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.value) and callable(self.prox)):
            raise TypeError("Proximal takes two functions, value(z) and prox(z, t).")

    def fitted(self, form: jax.ShapeDtypeStruct, name: str) -> Self:
        t = jax.ShapeDtypeStruct((), jnp.finfo(form.dtype).dtype)
        value, prox = trace(self.value, (form,)), trace(self.prox, (form, t))
        number, point = value.program.outputs, prox.program.outputs
        if getattr(number, "shape", None) != () or number.dtype.kind == "c":
            raise ValueError(f"The value of {name} must return one real number, not {number}.")
        if (shape := getattr(point, "shape", point)) != form.shape:
            raise ValueError(
                f"The prox of {name} must return an array with the shape of its first argument, "
                f"{form.shape}, but it returns {shape}."
            )
        return self._with(of=None, value=value, prox=prox)

    def prox_residual(self, w: Array, t: Array) -> Array:
        return w - self.proximal_point(w, t)

    def proximal_point(self, w: Array, t: Array) -> Array:
        return xp.astype(self.prox(w, t), w.dtype)

    def _value(self, c: Array) -> Array:
        return xp.astype(self.value(c), c.real.dtype)

    def evaluate(self, c: Array) -> Array:
        return xp.where(self._value(c) == np.inf, 0, self._value(c))

    def violation(self, c: Array, z: Array) -> Array:
        return xp.where(self._value(c) == np.inf, abs(c - z).max(), 0)

    def variation(self, c: Array, spread: Array) -> Array:
        step = scale(spread, xp.ones_like(c))
        changes = xp.stack(
            [self.evaluate(x) - self.evaluate(c) for x in (c + step, c - step, 2 * c)]
        )
        return xp.nan_to_num(abs(changes)).max()

    def pooled(self, spread: Array) -> Array:
        return spread.max()


def _check_real(form: jax.ShapeDtypeStruct, name: str) -> None:
    if form.dtype.kind == "c":
        raise TypeError(
            f"{name} is given complex numbers, which have no order. Let `of` return their real "
            "part or squared modulus."
        )
