"""Costs that JAX cannot trace, and the NumPy functions that go with them.

On the host they are called directly. A traced program calls them back.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _arrays as xp
from .._types import Cost, Point, PyTree, Scalar
from .._values import static, value_class
from ..geometry import variables
from ..geometry.linalg import epsilon
from ..geometry.space import Space
from ..geometry.vectors import Operator, Vector, conjugate
from ..tracing.callbacks import call_back
from ..tracing.fingerprint import interned, shared
from .objective import Evaluation, TracedCost
from .own_gradient import with_gradient


def external(
    value_and_gradient: Callable[..., tuple[Scalar, Point]],
    hessian: Callable[..., Point] | None = None,
) -> Cost:
    """Make a cost from code that JAX cannot trace, such as NumPy, SciPy, PySCF or PyTorch.

    The functions get the point as NumPy arrays, and `args` as they were passed. A float64 start
    stays float64 whatever JAX's setting, and a direct call returns NumPy arrays. A preconditioner
    and the `of` of a term may then be NumPy code too.

    Args:
        value_and_gradient: Maps `(point, *args)` to the value and the Euclidean gradient, with the
            conventions of `with_gradient`.
        hessian: Maps `(point, vector, *args)` to the derivative of that gradient along the vector.
            Without it, each product takes two gradients.

    Returns:
        A cost for any function of stiefax.

    Example:
        >>> A = np.diag([3.0, 1.0, 2.0])
        >>> cost = sx.external(lambda u, A: (u @ A @ u, 2 * A @ u))
        >>> print(f"{sx.minimize(cost, np.ones(3), args=(A,)).value:.6f}")
        1.000000
    """
    if not callable(value_and_gradient) or not (hessian is None or callable(hessian)):
        raise TypeError(
            "external takes a function (point, *args) -> (value, gradient), and optionally a "
            "function (point, vector, *args) -> Hessian product."
        )
    return External(value_and_gradient, hessian)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class External:
    """What `external` returns. Inside a JAX function it has the gradient that it was given."""

    value_and_gradient: Callable
    hessian: Callable | None

    def __call__(self, point: Point, *args: PyTree) -> Array:
        if not any(map(xp.is_tracer, jax.tree.leaves((point, args)))):
            return self.value_and_gradient(point, *args)[0]
        space = Space.describe(point, False)[0]
        bound, traced = self.bound(space, args)

        def call(method: str, outputs: PyTree, *inputs: Point) -> PyTree:
            return call_back(
                interned(functools.partial, getattr(_Bound, method), bound),
                outputs,
                traced,
                *inputs,
            )

        @jax.custom_jvp
        def pair(x: Point) -> tuple[Array, Point]:
            return call("pair", (jax.ShapeDtypeStruct((), space.dtype), space.example), x)

        @pair.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple:
            if self.hessian is None:
                raise TypeError("This external cost has no `hessian`.")
            value, gradient = pair(*primals)
            terms = jax.tree.map(lambda g, v: (g * v).real.sum(), gradient, *tangents)
            slope = sum(x.astype(value.dtype) for x in jax.tree.leaves(terms))
            return (value, gradient), (slope, call("product", space.example, *primals, *tangents))

        return with_gradient(pair)(point)

    def bound(self, space: Space, args: tuple) -> tuple["_Bound", list[Array]]:
        """Return the functions with their arguments, but for the traced ones, and those."""
        traced = [x for x in jax.tree.leaves(args) if xp.is_tracer(x)]
        if traced:
            args = jax.tree.map(lambda x: _TRACED if xp.is_tracer(x) else x, args)
        errors = shared(tuple(np.geterr().items()))
        return interned(_Bound, self, _free(space), errors, *args), traced


_TRACED = object()


def _free(space: Space) -> Space:
    """Return the space of the same arrays without constraints, which is one object for all."""
    arrays = [np.broadcast_to(np.zeros((), x.dtype), x.shape) for x in space.leaves]
    return Space.describe(space.structure.unflatten(arrays), False)[0]


class _Bound:
    """The functions of an external cost, with their arguments. They check what they return."""

    def __init__(self, cost: External, space: Space, errors: tuple, *args: PyTree) -> None:
        self.cost, self.space, self.args, self.errors = cost, space, args, dict(errors)

    def _call(self, function: Callable, traced: Sequence[np.ndarray], *points: Point) -> PyTree:
        args, values = self.args, iter(traced)
        if traced:
            args = jax.tree.map(lambda x: next(values) if x is _TRACED else x, args)
        with np.errstate(**self.errors):
            return function(*jax.tree.map(_copied, points), *args)

    def pair(self, traced: Sequence[np.ndarray], point: Point) -> tuple[np.floating, Point]:
        output = self._call(self.cost.value_and_gradient, traced, point)
        if not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "The function given to external must return (value, gradient), but it returns "
                f"a {type(output).__name__}."
            )
        value = _checked_value(output[0])
        return self.space.dtype.type(value), checked_vector(self.space, output[1], "The gradient")

    def product(self, traced: Sequence[np.ndarray], point: Point, vector: Point) -> Point:
        assert self.cost.hessian is not None
        output = self._call(self.cost.hessian, traced, point, vector)
        return checked_vector(self.space, output, "The Hessian product")


def _checked_value(value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except (RuntimeError, TypeError, ValueError) as error:
        raise TypeError(f"The value must be a real number, but it is {value!r}.") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(f"The value must be a real number, but it is {value!r}.")
    if array.shape:
        raise ValueError(f"The value must be a scalar, but it has the shape {array.shape}.")
    return array


def checked_vector(space: Space, vector: Point, name: str) -> Point:
    """Return a copy in the dtypes of the point. The user's code may reuse its own arrays."""
    pairs = zip(space.arrays_like(vector, name), space.leaves, strict=True)
    return space.structure.unflatten(np.array(x, leaf.dtype, order="C") for x, leaf in pairs)


@value_class
class ExternalCost(TracedCost):
    """An external cost with concrete arguments, which the host calls without going through JAX."""

    bound: _Bound = static()

    @property
    def has_hessian(self) -> bool:
        return self.bound.cost.hessian is not None

    def evaluate(self, point: Vector) -> Evaluation:
        if not xp.is_host(point[0]):
            return super().evaluate(point)
        value, gradient = self._in_users_coordinates(point)
        return Evaluation(value, None, variables.pull_back(self.space, point, gradient))

    def linearize(self, point: Vector) -> tuple[Evaluation, Operator]:
        if not (xp.is_host(point[0]) and self.has_hessian):
            return super().linearize(point)
        space, users = self.space, variables.without_metrics(self.space)
        x, (value, gradient) = space.unpack(point), self._in_users_coordinates(point)

        def hessian(vector: Vector) -> Vector:
            v = users.unpack(variables.push_forward(space, point, vector))
            change = self._packed(self.bound.product((), x, v))
            return variables.pull_back_change(space, point, gradient, vector, change)

        return Evaluation(value, None, variables.pull_back(space, point, gradient)), hessian

    def _in_users_coordinates(self, point: Vector) -> tuple[Array, Vector]:
        value, gradient = self.bound.pair((), self.space.unpack(point))
        return xp.astype(value, self.dtype), self._packed(gradient)

    def _packed(self, gradient: Point) -> Vector:
        return conjugate(variables.without_metrics(self.space).pack(jax.tree.leaves(gradient)))


def host_preconditioner(function: Callable, space: Space) -> Callable[[Point, Point], Point]:
    """Return a preconditioner that is given NumPy arrays, even in a traced program."""
    return interned(_Preconditioner, function, _free(space))


@jax.tree_util.register_static
class _Preconditioner:
    def __init__(self, function: Callable, space: Space) -> None:
        self.function, self.space = function, space

    def __call__(self, point: Point, vector: Point) -> Point:
        if not all(map(xp.is_host, jax.tree.leaves((point, vector)))):
            return call_back(self, self.space.example, point, vector)
        result = self.function(*jax.tree.map(_copied, (point, vector)))
        return checked_vector(self.space, result, "The preconditioner's result")


def differenced(function: Callable, example: Point, args: tuple) -> Callable[[Point], Array]:
    """Return a JAX function that calls a NumPy one, whose Jacobian comes from differences."""
    with np.errstate(all="ignore"):
        output = np.asarray(function(example, *args))
    if output.dtype.kind not in "fc":
        raise TypeError(f"`of` must return floating-point numbers, but it returns {output.dtype}.")
    form = jax.ShapeDtypeStruct(output.shape, jax.dtypes.canonicalize_dtype(output.dtype))
    value = interned(functools.partial, _apply, function, *args)

    @jax.custom_jvp
    def array(x: Point) -> Array:
        return call_back(value, form, x)

    @array.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        change = jnp.concatenate([x.ravel() for x in _real_parts(tangents[0])])
        shape = jax.ShapeDtypeStruct((*form.shape, change.size), form.dtype)
        jacobian = call_back(interned(functools.partial, _jacobian, value), shape, *primals)
        return array(*primals), jnp.sum(jacobian * change.astype(form.dtype), axis=-1)

    return array


def _apply(function: Callable, *args_and_point: PyTree) -> np.ndarray:
    return np.asarray(function(args_and_point[-1], *args_and_point[:-1]))


def _real_parts(point: Point) -> list:
    return [
        p for x in jax.tree.leaves(point) for p in ([x.real, x.imag] if xp.is_complex(x) else [x])
    ]


def _jacobian(function: Callable, point: Point) -> np.ndarray:
    """Take central differences in each real entry of the point, which is changed in place."""
    columns = []
    for part in _real_parts(point):
        step = epsilon(part.dtype) ** (1 / 3) * (np.abs(part).max(initial=0) or 1)
        for index in np.ndindex(part.shape):
            entry, sides = part[index], []
            for moved in entry + step, entry - step:
                part[index] = moved
                sides.append(np.array(function(jax.tree.map(_copied, point))))
            part[index] = entry
            columns.append((sides[0] - sides[1]) / (2 * step))
    return np.stack(columns, axis=-1)


def _copied(array: Array) -> np.ndarray:
    """Code outside JAX may change its input, and may take its entries to lie row by row."""
    return np.array(array, order="C")
