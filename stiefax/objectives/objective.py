"""A function of packed points, with its Euclidean gradient and Hessian products."""

import abc
import dataclasses
import functools
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import PyTree
from .._values import is_key, static, value_class
from ..geometry.linalg import epsilon, scale
from ..geometry.space import Lengths, Space
from ..geometry.variables import without_metrics
from ..geometry.vectors import (
    Operator,
    Vector,
    add_scaled,
    conjugate,
    each,
    scaled,
    scrambled,
    subtract,
    zeros_like,
)
from ..tracing.host import staged
from ..tracing.programs import Program, Traced

_NO_GRADIENT = (
    "JAX cannot take the gradient in reverse mode. Write a while_loop that finds a root with "
    "jax.lax.custom_root, or one of bounded length with jax.lax.scan. Give a callback its gradient "
    "with stiefax.with_gradient, or use stiefax.external. JAX said:"
)

_SINGLE = epsilon(np.float32)


class Evaluation(NamedTuple):
    value: Array
    aux: PyTree
    gradient: Vector  # Euclidean, as the direction of steepest ascent


class Objective(abc.ABC):
    """A pytree whose leaves are all the arrays that it reads.

    By default its derivatives come from JAX, and are compiled for points on the host.
    """

    space: Space

    @abc.abstractmethod
    def __call__(self, point: Vector) -> tuple[Array, PyTree]:
        """Return the value and the auxiliary output, in a form that JAX can differentiate."""

    @property
    @abc.abstractmethod
    def programs(self) -> list[Program]:
        """The user's functions in it. The cost comes first."""

    @property
    def dtype(self) -> np.dtype:
        """That of the value."""
        return self.space.dtype

    @property
    def epsilon(self) -> float:
        """The rounding level of gradients. Where it is measured, it may be traced."""
        return self.space.epsilon

    @property
    def is_double(self) -> xp.Flag:
        return self.epsilon < _SINGLE

    @functools.cached_property
    def needs_finite_input(self) -> bool:
        return any(program.needs_finite_input for program in self.programs)

    @property
    def has_hessian(self) -> bool:
        """Whether Hessian products are exact. Otherwise differences of gradients stand in."""
        return all(program.is_twice_differentiable for program in self.programs)

    @property
    def gradient_calls(self) -> int:
        """The evaluations that `evaluate` makes."""
        return 1

    @property
    def product_calls(self) -> int:
        """The evaluations that one Hessian product makes."""
        return 1 if self.has_hessian else 2

    def near(self, aux: PyTree) -> Self:
        """Return the objective, warm-started for points near one where it gave `aux`."""
        return self

    def reported(self, value: Array, aux: PyTree) -> Array:
        """Return the value that the user sees."""
        return value

    @staged
    def evaluate(self, point: Vector) -> Evaluation:
        try:
            (value, aux), gradient = jax.value_and_grad(self, has_aux=True)(point)
        except (ValueError, NotImplementedError) as error:
            raise type(error)(f"{_NO_GRADIENT} {error}") from error
        return Evaluation(value, aux, conjugate(gradient))

    def evaluate_if(self, wanted: xp.Flag, point: Vector, aux: PyTree) -> Evaluation:
        """Return NaN, with this `aux`, unless the cost is `wanted`. Under vmap it always runs."""
        missing = Evaluation(xp.astype(np.nan, self.dtype), aux, zeros_like(point))
        return xp.cond(wanted, lambda: self.evaluate(point), lambda: missing)

    def linearize(self, point: Vector) -> tuple[Evaluation, Operator]:
        """Evaluate, and return the Euclidean Hessian too."""
        if xp.is_host(point[0]) or not self.has_hessian:
            return self.evaluate(point), functools.partial(self.hessian_product, point)

        def gradient(point: Vector) -> tuple[Vector, tuple]:
            evaluation = self.evaluate(point)
            return evaluation.gradient, evaluation[:2]

        euclidean, hessian, rest = jax.linearize(
            gradient, beside := self._beside(point), has_aux=True
        )
        return Evaluation(rest[0], rest[1], euclidean) if beside is point else self.evaluate(
            point
        ), hessian

    def _beside(self, point: Vector) -> Vector:
        """Return where to take second derivatives: a few roundings away, if the cost may meet a
        complex zero. There JAX gives those of `abs(z)**2` as 0."""
        if not any(program.has_modulus for program in self.programs):
            return point
        shifts = each(lambda x: scale(abs(x) + self.epsilon, scrambled(x, 0)), point)
        return add_scaled(point, 8 * self.epsilon, xp.stop_gradient(shifts))

    def hessian_product(self, point: Vector, vector: Vector) -> Vector:
        return (self._derivative if self.has_hessian else self.difference)(point, vector)

    @staged
    def _derivative(self, point: Vector, vector: Vector) -> Vector:
        return jax.jvp(lambda x: self.evaluate(x).gradient, (self._beside(point),), (vector,))[1]

    def difference(self, point: Vector, vector: Vector, lengths: Lengths = None) -> Vector:
        """Take central differences, with the step ε^(1/3) of Nocedal and Wright, section 8.1."""
        space = self.space
        norms = (space.norms(space.rescale(lengths, x, -1)) for x in (vector, point))
        relative = space.largest([v / xp.where(x > 0, x, 1) for v, x in zip(*norms, strict=True)])
        step = self.epsilon ** (1 / 3) / space.radius
        step /= xp.where((relative > 0) & (relative < np.inf), relative, 1)
        vector = xp.select(xp.isfinite(relative), vector, zeros_like(vector))
        ahead, behind = (self.evaluate(add_scaled(point, s, vector)) for s in (step, -step))
        return scaled(0.5 / step, subtract(ahead.gradient, behind.gradient))


@value_class
class TracedCost(Objective):
    """The user's cost."""

    function: Traced
    space: Space
    has_aux: bool = static()
    is_single: Array | None  # whether it rounds to single precision inside; None if it cannot

    def __call__(self, point: Vector) -> tuple[Array, PyTree]:
        output = self.function(self.space.unpack(point))
        value, aux = output if self.has_aux else (output, None)
        return jnp.asarray(value, self.dtype), aux

    @property
    def programs(self) -> list[Program]:
        return [self.function.program]

    @functools.cached_property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        outputs = self.function.program.outputs
        value = outputs[0] if self.has_aux else outputs
        return self.space.dtype if value.weak_type else value.dtype

    @property
    def epsilon(self) -> float:
        if self.is_single is not None:
            return cast(float, xp.where(self.is_single, _SINGLE, self.space.epsilon))
        return _SINGLE if self.dtype.itemsize < 8 else self.space.epsilon

    @functools.cached_property
    def in_users_coordinates(self) -> Self:
        """The same on the user's U, where a mark has a metric."""
        space = without_metrics(self.space)
        return self if space is self.space else dataclasses.replace(self, space=space)

    def blank_aux(self, like: Array) -> PyTree:
        """Return zeros in the form of the auxiliary output."""

        def zeros(x: jax.ShapeDtypeStruct) -> Array:
            if is_key(x.dtype):
                return jnp.zeros_like(x)
            return xp.full(x.shape, 0, x.dtype, like)

        return jax.tree.map(zeros, self.function.program.outputs[1]) if self.has_aux else None
