"""Check a user's cost and point, and trace the one on the other."""

import dataclasses
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .. import _arrays as xp
from .._data import at_least_single, plain
from .._types import Args, Cost, Mask, Point, PyTree
from .._values import is_traced, warn
from ..geometry.points import warn_if_narrowed, warn_of_unit_vectors
from ..geometry.space import Space
from ..tracing.programs import Traced, trace
from ..tracing.sparse import as_sparse, is_jax_sparse, is_scipy_sparse
from .external import External, ExternalCost
from .objective import TracedCost
from .precision import is_measurable
from .squares import LeastSquaresCost, SumOfSquares

# For the arrays of other libraries, by the package that they come from.
_CONVERSIONS = {
    "pandas": "{}.to_numpy()",
    "polars": "{}.to_numpy()",
    "xarray": "{}.to_numpy()",
    "torch": "{}.detach().cpu().numpy()",
    "scipy": "jax.experimental.sparse.BCOO.from_scipy_sparse({})",
}


def prepare(
    cost: Cost,
    point: Point,
    args: Args,
    constrained: Mask,
    has_aux: bool = False,
    name: str = "x0",
    batched: bool = False,
) -> tuple[TracedCost, list]:
    """Check a user's cost and point. Return the objective, and the arrays of the point."""
    if not callable(cost):
        raise TypeError(f"cost must be a function of the point, but it is a {type(cost).__name__}.")
    space, arrays = Space.describe(point, constrained, name, batched, for_solver=True)
    for leaf in space.leaves:
        if leaf.dtype != leaf.packed_dtype:
            raise TypeError(
                f"{name}{leaf.path} is {leaf.dtype}, which is too coarse to hold a solution. "
                "Convert it with .astype('float32'), or train it with stiefax.optim."
            )
    warn_if_narrowed(jax.tree.leaves(point), name)
    warn_of_unit_vectors(space, arrays, name)
    if isinstance(cost, External):
        return _unmeasured(_external(cost, space, as_tuple(args), has_aux)), arrays
    if isinstance(cost, SumOfSquares):
        residual = trace_on(space, cost.residual, args)
        _check_residual(residual.program.outputs, has_aux)
        cost, args = dataclasses.replace(cost, residual=residual, has_aux=bool(has_aux)), ()
    function = trace_on(space, cost, args)
    _check_output(function.program.outputs, has_aux)
    if any(map(jnp.iscomplexobj, function.data)) and not any(x.is_complex for x in space.leaves):
        warn(
            f"The cost has complex data, but {name} is real, so the search stays among real "
            f"matrices. For complex ones, pass {name}.astype(complex)."
        )
    if isinstance(cost, SumOfSquares):
        return _unmeasured(LeastSquaresCost(function, space, bool(has_aux), None, cost)), arrays
    return _unmeasured(TracedCost(function, space, bool(has_aux), None)), arrays


def _unmeasured(cost: TracedCost) -> TracedCost:
    """Take a cost whose precision must be measured for float64 until then."""
    return dataclasses.replace(cost, is_single=xp.FALSE) if is_measurable(cost) else cost


def _external(cost: External, space: Space, args: tuple, has_aux: bool) -> TracedCost:
    if has_aux:
        raise TypeError("An external cost has no auxiliary output, so it takes no has_aux=True.")
    function = trace(lambda point: cost(point, *args), (space.example,))
    bound, traced = cost.bound(space, args)
    if traced:
        return TracedCost(function, space, False, None)
    return ExternalCost(function, space, False, None, bound)


def as_tuple(args: Args) -> tuple:
    return args if isinstance(args, tuple) else (args,)


def trace_on(space: Space, function: Callable, args: Args) -> Traced:
    """Trace a user's function of the point, and explain the usual failures."""
    args = as_tuple(args)
    leaves, structure = jax.tree.flatten((function, args), is_leaf=is_jax_sparse)

    # Converting a leaf can take away methods that the cost uses, and leaving it can keep JAX from
    # using it. So those that gain by it are converted first, and the others only if that fails.
    attempts = (_gains_by_conversion, lambda _: False, _may_need_conversion)
    for flags in dict.fromkeys(tuple(map(converts, leaves)) for converts in attempts):
        try:
            new = [_converted(x) if flag else x for x, flag in zip(leaves, flags, strict=True)]
            function, converted = jax.tree.unflatten(structure, new)
            return trace(function, (space.example,), converted)
        except (TypeError, ValueError, RuntimeError, AttributeError) as error:
            failure = error
    raise _explained(failure, args)


def _gains_by_conversion(x: PyTree) -> bool:
    """Our sparse products are faster than JAX's, and NumPy's float16 overflows easily."""
    if is_jax_sparse(x):
        return x.ndim == 2 and not is_traced(x)
    return type(x) is np.ndarray and x.dtype.char == "e"


def _may_need_conversion(x: PyTree) -> bool:
    if not isinstance(x, np.ndarray):
        return is_scipy_sparse(x)
    if x.dtype == object:
        return all(isinstance(entry, numbers.Number) for entry in x.flat)
    return isinstance(x, np.matrix) or _gains_by_conversion(x)


def _converted(x: PyTree) -> PyTree:
    if isinstance(x, np.ndarray):
        return at_least_single(plain(x, "An array in args"))
    return as_sparse(x)


def _explained(error: Exception, args: tuple) -> Exception:
    """Converting a table ourselves could change what its methods mean, such as `mean` and `std`."""
    foreign = [
        f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}: pass "
        + _CONVERSIONS[package].format(f"args{jax.tree_util.keystr(path)}")
        for path, leaf in jax.tree.leaves_with_path(args)
        if (package := type(leaf).__module__.split(".")[0]) in _CONVERSIONS
    ]
    if foreign:
        text = (
            f"The cost failed with: {str(error).splitlines()[0] if str(error) else repr(error)}\n"
            f"Only JAX and NumPy arrays can meet the point in arithmetic, and sparse matrices in "
            f"the operations that the manual lists. {'; '.join(foreign)}."
        )
    elif isinstance(error, jax.errors.TracerArrayConversionError):
        text = (
            "The cost calls NumPy on a JAX value, so JAX cannot differentiate it. Use jax.numpy in "
            "place of numpy, or see stiefax.external. Pass a SciPy sparse matrix in `args`, "
            "and convert a DataFrame with .to_numpy()."
        )
    elif isinstance(error, jax.errors.ConcretizationTypeError):
        text = (
            "The cost needs the concrete value of an array or float, as `if`, float() and math.* "
            "do. Use jax.numpy and jnp.where instead, or close over a value that is fixed."
        )
    else:
        return error
    explained = TypeError(text)
    explained.__cause__ = error
    return explained


def _check_output(output: PyTree, has_aux: bool) -> None:
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError("With has_aux=True the cost must return a pair (value, aux).")
    value = output[0] if has_aux else output
    if not isinstance(value, jax.ShapeDtypeStruct):
        hint = " If the second item is auxiliary, pass has_aux=True." if is_pair else ""
        raise TypeError(f"The cost must return one scalar, not a {type(value).__name__}.{hint}")
    if value.shape != ():
        raise ValueError(
            f"The cost must return a scalar, but it returns shape {value.shape}. "
            "Reduce it, for example with jnp.sum."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(
            "The cost must return a real number, but it returns a complex one. "
            "Take jnp.real or jnp.abs of it."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"The cost must return a real floating-point number, but it returns {value.dtype}. "
            "An integer has no gradient: compute the cost in floats."
        )


def _check_residual(output: PyTree, has_aux: bool) -> None:
    if has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("With has_aux=True the function must return a pair (residual, aux).")
    leaves = jax.tree.leaves(output[0] if has_aux else output)
    if not sum(x.size for x in leaves):
        raise ValueError("The residual is empty. It must be an array or a pytree of arrays.")
    for leaf in leaves:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(f"The residual must hold floating-point numbers, not {leaf.dtype}.")
