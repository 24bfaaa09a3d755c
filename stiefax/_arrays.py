"""Array operations and control flow for NumPy and JAX alike. It is imported as `xp`.

Each algorithm is written once, with these. Given NumPy arrays it runs on the host, with Python's
own `if` and `while`. Given JAX arrays it can be traced into one program. Either way a failed
factorisation gives NaN, as in JAX.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from ._devices import platform
from ._scan import map_in_turn, scan
from ._types import PyTree

Array: TypeAlias = jax.Array  # on the host, a NumPy array or scalar
Number: TypeAlias = Array | np.ndarray | np.number | float
Flag: TypeAlias = Array | np.ndarray | np.bool_ | bool
T = TypeVar("T")
F = TypeVar("F", bound=Callable)

TRUE, FALSE = cast(Array, np.True_), cast(Array, np.False_)
_SMALL = 32  # rows, up to which NumPy's general solver is faster than SciPy's triangular one
_UNSPLIT = 4000  # entries times columns, up to which jaxlib gives a stack to one thread
_PYTHON = frozenset({bool, int, float, complex})
_SCALARS = frozenset(np.sctypeDict.values())
_HOST = _PYTHON | _SCALARS | {np.ndarray}


def is_host(x: object) -> bool:
    return type(x) in _HOST


def namespace(*arrays: object) -> ModuleType:
    """Return NumPy if all arrays are on the host, and otherwise `jax.numpy`."""
    for x in arrays:
        if type(x) not in _HOST:
            return jnp
    return np


def _unary(name: str) -> Callable[[Number], Array]:
    on_host, in_jax = getattr(np, name), getattr(jnp, name)
    return lambda x: on_host(x) if type(x) in _HOST else in_jax(x)


def _binary(name: str) -> Callable[[Number, Number], Array]:
    on_host, in_jax = getattr(np, name), getattr(jnp, name)
    return lambda a, b: on_host(a, b) if type(a) in _HOST and type(b) in _HOST else in_jax(a, b)


def _of_first(name: str) -> Callable[..., Array]:
    return lambda x, *args, **options: getattr(namespace(x), name)(x, *args, **options)


sqrt, isfinite, nan_to_num = map(_unary, ("sqrt", "isfinite", "nan_to_num"))
sign, cos, sin = map(_unary, ("sign", "cos", "sin"))
minimum, maximum, hypot, arctan2 = map(_binary, ("minimum", "maximum", "hypot", "arctan2"))
zeros_like, ones_like, full_like = map(_of_first, ("zeros_like", "ones_like", "full_like"))
moveaxis, broadcast_to, sort = map(_of_first, ("moveaxis", "broadcast_to", "sort"))


def clip(x: Number, low: Number, high: Number) -> Array:
    return minimum(maximum(x, low), high)


def stack(arrays: Sequence[Flag | Number], axis: int = 0) -> Array:
    return namespace(*arrays).stack(arrays, axis)


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    return namespace(*arrays).concatenate(arrays, axis)


def full(shape: Sequence[int], value: Number, dtype: DTypeLike, like: object) -> Array:
    """Return a filled array in the namespace of `like`."""
    return namespace(like).full(tuple(shape), value, dtype)[()]


def astype(x: PyTree, dtype: DTypeLike) -> Array:
    """Convert an array or a number. On the host, a scalar stays a scalar, which is fast."""
    kind = type(x)
    if kind is np.ndarray:
        return x if x.dtype is dtype else x.astype(dtype, copy=False)
    if kind in _HOST:
        wanted = getattr(dtype, "type", None) or np.dtype(dtype).type
        return x if kind is wanted else wanted(x)  # type: ignore[return-value]
    return jnp.asarray(x).astype(dtype)


def integer(x: Number | Flag) -> Array:
    """Return a count or a code, in int32 whatever JAX's setting."""
    return astype(x, _INT32)


_INT32 = np.dtype(np.int32)


def where(condition: Flag, a: PyTree, b: PyTree) -> Array:
    if type(condition) is np.bool_ or type(condition) is bool:
        chosen, other = (a, b) if condition else (b, a)
        ours, theirs = type(chosen), type(other)
        if ours in _PYTHON:
            if theirs in _SCALARS or theirs is bool:
                return (np.bool_ if theirs is bool else theirs)(chosen)  # type: ignore[return-value]
        elif theirs in _PYTHON or (ours is theirs and ours in _SCALARS):
            return chosen
        if ours in _PYTHON and theirs in _PYTHON:
            return chosen
    return namespace(condition, a, b).where(condition, a, b)[()]


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of the same structure, by one flag."""
    if type(condition) in _HOST:
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[Flag, int | Array], otherwise: int | Array) -> Array:
    """Return the code of the first case that holds."""
    code = _code(otherwise)
    for holds, value in reversed(cases):
        code = select(holds, _code(value), code)
    return code


def _code(value: int | Array) -> Array:
    return integer(int(value) if isinstance(value, int) else value)  # an enum is no plain int


def is_tracer(x: object) -> bool:
    return type(x) not in _HOST and isinstance(x, jax.core.Tracer)


def fetched(x: Array) -> Array:
    """Return an array on the host, unless it is traced. Ctrl-C can break off the wait."""
    if type(x) in _HOST or is_tracer(x):
        return x
    return np.asarray(x.block_until_ready())[()]  # type: ignore[return-value]


def possibly(condition: Flag) -> bool:
    """Tell whether a flag is set or traced. Work that it masks can be skipped where it is not."""
    return is_tracer(condition) or bool(condition)


def cond(condition: Flag, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_tracer(condition):
        return lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def while_loop(going: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
    if not any(map(is_tracer, jax.tree.leaves(state))):
        while not is_tracer(flag := going(state)):
            if not flag:
                return state
            state = step(state)
    return lax.while_loop(going, step, state)


def when(condition: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """Do as `cond`, but under `vmap` skip the work unless some member needs it."""
    start = astype(condition, bool), otherwise
    return while_loop(lambda state: state[0], lambda _: (FALSE, compute()), start)[1]


def fori_loop(
    count: int, step: Callable[[Array, T], T], state: T, like: object, unroll: bool = False
) -> T:
    """Repeat a step, in Python if the array `like` is on the host or the loop is to `unroll`."""
    if not is_host(like) and not unroll:
        indices = jnp.arange(count, dtype=jnp.int32)
        return scan(lambda state, index: (step(index, state), None), state, indices)[0]
    for index in range(count):
        state = step(integer(index), state)
    return state


def map_rows(
    function: Callable[[PyTree], PyTree], rows: PyTree, like: object, vectorised: bool = False
) -> PyTree:
    """Apply a function along the leading axis of a pytree, and stack the results."""
    if not is_host(like):
        return jax.vmap(function)(rows) if vectorised else map_in_turn(function, rows)
    leaves, structure = jax.tree.flatten(rows)
    results = [function(jax.tree.unflatten(structure, row)) for row in zip(*leaves, strict=True)]
    return jax.tree.map(lambda *parts: stack(parts), *results)


def set_at(x: Array, index: Array | int | slice, value: Number) -> Array:
    """Return a copy of x with new entries."""
    if namespace(x, value) is jnp or is_tracer(index):
        return jnp.asarray(x).at[index].set(value, unique_indices=True)
    copy = np.array(x)
    copy[index] = value
    return cast(Array, copy)


def overwrite_row(x: Array, wanted: Flag, row: Array | int, value: Number) -> Array:
    """Set a row if that is `wanted`. The host writes in place, so x must not be used again."""
    if namespace(x, wanted, row, value) is jnp:
        return jnp.asarray(x).at[jnp.where(wanted, row, len(x))].set(value, mode="drop")
    if not wanted:
        return x
    array = np.require(x, requirements="W")
    array[row] = value
    return cast(Array, array)


def stop_gradient(tree: T) -> T:
    if type(tree) in _HOST:
        return tree
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_tracer(x) else x, tree)


def as_complex(real: Array, imaginary: Array) -> Array:
    if is_host(real) and is_host(imaginary):
        return real + 1j * imaginary
    return lax.complex(real, imaginary)


def is_complex(x: Array) -> bool:
    return x.dtype.kind == "c"


def in_jax(transform: Callable[[F], Callable]) -> Callable[[F], F]:
    """Decorate a function with a JAX transformation, which arrays on the host bypass."""

    def decorate(function: F) -> F:
        transformed = transform(function)

        @functools.wraps(function)
        def either(*args: Array) -> PyTree:
            return (function if namespace(*args) is np else transformed)(*args)

        return cast(F, either)

    return decorate


def with_jvp(rule: Callable) -> Callable[[F], F]:
    """Give a function a derivative rule, as `jax.custom_jvp` does."""

    def transform(function: F) -> Callable:
        differentiable = jax.custom_jvp(function)
        differentiable.defjvp(rule)
        return differentiable

    return in_jax(transform)


def on_stacks(routine: Callable[..., PyTree], *stacks: Array) -> PyTree:
    """Call one of JAX's routines of LAPACK on stacks with the same leading axes.

    Before JAX 0.12 such a call on a CPU waits, in a thread of XLA's pool, for tasks that it has
    given to the same pool. Several at once can wait for ever, so there the matrices go one by one.
    """
    axes, work = stacks[0].shape[:-2], stacks[-1].size * stacks[0].shape[-1]
    is_safe = jax.__version_info__ >= (0, 12) or platform() != "cpu"
    if is_safe or not axes or not isinstance(work, int) or work <= _UNSPLIT:
        return routine(*stacks)
    results = map_in_turn(lambda x: routine(*x), [X.reshape(-1, *X.shape[-2:]) for X in stacks])
    return jax.tree.map(lambda X: X.reshape(*axes, *X.shape[1:]), results)


def _factorisation(name: str) -> Callable[[Array], PyTree]:
    on_host, in_jax = getattr(np.linalg, name), getattr(jnp.linalg, name)

    def factorise(X: Array) -> PyTree:
        if not is_host(X):
            return on_stacks(in_jax, X)
        try:
            if np.isfinite(X).all():  # LAPACK's iterations may not end otherwise
                return on_host(X)
        except np.linalg.LinAlgError:
            pass
        if X.ndim > 2:  # only some matrices of the stack may have failed
            return jax.tree.map(lambda *parts: np.stack(parts), *map(factorise, X))
        return jax.tree.map(lambda x: x * np.nan, on_host(np.eye(*X.shape, dtype=X.dtype)))

    return factorise


cholesky, eigh, inv, qr = map(_factorisation, ("cholesky", "eigh", "inv", "qr"))
svd = _factorisation("svd")


def solve_triangular(L: Array, B: Array, adjoint: bool = False) -> Array:
    """Return L⁻¹B or L⁻ᴴB for lower triangular L, whose leading axes broadcast to those of B."""
    trans = "C" if adjoint else "N"
    if namespace(L, B) is jnp:
        L = jnp.broadcast_to(L, (*B.shape[:-2], *L.shape[-2:]))
        solve = functools.partial(jax.scipy.linalg.solve_triangular, trans=trans, lower=True)
        return on_stacks(solve, L, B)
    if L.shape[-1] <= _SMALL:
        return np.linalg.solve(L.mT.conj() if adjoint else L, B)  # type: ignore[return-value]
    if B.ndim > 2:
        factors = np.broadcast_to(L, (*B.shape[:-2], *L.shape[-2:]))
        return stack([solve_triangular(*pair, adjoint) for pair in zip(factors, B, strict=True)])
    import scipy.linalg

    return scipy.linalg.solve_triangular(L, B, trans=trans, lower=True, check_finite=False)
