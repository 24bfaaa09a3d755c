"""Run an algorithm on the host, in NumPy, with only the user's functions compiled.

XLA takes seconds to compile a solver, which a short run never earns back. Whether to compile is the
ski-rental problem: pay for the host until that has cost about one compilation, and then compile.
The costs are estimated from counts and sizes, so that a script gives the same bits on every run.
"""

import collections
import functools
import math
import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np

from .. import _arrays as xp
from .._devices import platform
from .._types import Jit, PyTree
from .compiling import PROGRAMS, Work, compiled, is_direct, run_compiled, split

T = TypeVar("T")

_ALIGNMENT = 64  # bytes, as XLA asks of a buffer on a CPU


class OnDevice:
    """A pytree whose arrays only compiled programs read, so that they stay where they are."""


def suits_host(inputs: PyTree) -> bool:
    """Tell whether a call is direct, and all of its arrays are in the memory of the host."""
    if not is_direct(inputs) or platform() != "cpu" or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (x for x in jax.tree.leaves(inputs) if not xp.is_host(x) and isinstance(x, jax.Array))
    default = jax.default_device.value
    device = jax.local_devices()[0] if default is None or isinstance(default, str) else default
    return all(
        not x.committed or (x.devices() == {device} and jax.typeof(x).sharding.mesh.empty)
        for x in arrays
    )


def _as_numpy(x: object) -> object:
    if type(x) is np.ndarray:
        return x if x.ndim else x[()]
    if xp.is_host(x) or not isinstance(x, jax.Array) or xp.is_tracer(x):
        return x
    return np.asarray(x)[()] if isinstance(x.dtype, np.dtype) else x


def to_host(tree: T) -> T:
    """Convert JAX arrays to NumPy. Tracers, random keys and `OnDevice` trees stay as they are."""
    return jax.tree.map(_as_numpy, tree, is_leaf=lambda x: isinstance(x, OnDevice))


def to_device(tree: T) -> T:
    """Convert NumPy arrays to JAX. They are copied, since the user may still change them."""
    leaves, structure = jax.tree.flatten(tree)
    on_host = [i for i, x in enumerate(leaves) if isinstance(x, np.ndarray | np.generic)]
    if not on_host:
        return tree
    moved = jax.device_put([np.array(leaves[i]) for i in on_host])
    for i, x in zip(on_host, moved, strict=True):
        leaves[i] = x
    return jax.tree.unflatten(structure, leaves)


def snapshot(tree: T) -> T:
    """Copy the user's NumPy arrays. JAX would share one that happens to be aligned, and so see
    later changes to it."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(isinstance(x, np.ndarray) and x.ndim for x in leaves):
        return tree
    return jax.tree.unflatten(structure, map(_copied, leaves))


def _copied(x: PyTree) -> PyTree:
    if not (isinstance(x, np.ndarray) and x.ndim):
        return x
    copy = aligned_empty(x.shape, jax.dtypes.canonicalize_dtype(x.dtype))
    copy[...] = x
    return jax.device_put(copy)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an array that JAX on a CPU takes without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def run_on_host(function: Callable[..., T], *args: PyTree) -> T:
    """Call a function on NumPy arrays. As in JAX, overflow and NaN pass without a warning."""
    with np.errstate(all="ignore"):
        return function(*to_host(args))


def bind(function: Callable[..., T], owner: PyTree) -> Callable[..., T]:
    """Return `function(owner, ...)` for arrays on the host, as a compiled call."""
    data, structure, fixed = split(owner)
    data, programs = [jax.device_put(x) if isinstance(x, np.ndarray) else x for x in data], {}
    work: Work = "host" if suits_host(data) else "once"

    def call(*arrays: PyTree) -> T:
        leaves, form = jax.tree.flatten(arrays)
        if form not in programs:
            whole = jax.tree_util.treedef_tuple([structure, *form.children()])  # type: ignore[attr-defined]
            programs[form] = compiled(function, whole, fixed + (None,) * len(leaves), work)
        results, form = jax.tree.flatten(programs[form](*data, *leaves))
        return jax.tree.unflatten(form, map(_as_numpy, results))

    return call


def staged(method: Callable[..., T]) -> Callable[..., T]:
    """Decorate a method of an immutable pytree that only JAX can run, such as a derivative.

    It still takes and returns arrays on the host, for which it is compiled.
    """
    name = f"_compiled_{method.__name__}"

    @functools.wraps(method)
    def either(owner: PyTree, *arrays: PyTree) -> T:
        if not all(map(xp.is_host, jax.tree.leaves(arrays))):
            return method(owner, *arrays)
        if name not in owner.__dict__:
            if not is_direct(owner):
                return method(owner, *arrays)
            owner.__dict__[name] = bind(method, owner)
        return owner.__dict__[name](*arrays)

    return either


class Account:
    """The time that calls of one form have spent on the host, in units of their compilation."""

    def __init__(self) -> None:
        self.spent = 0.0

    @staticmethod
    def of(function: Callable, *args: PyTree) -> "Account":
        data, structure, fixed = split(args)
        key = function, structure, fixed, tuple(getattr(x, "shape", ()) for x in data)
        with _lock:
            account = _accounts[key] = _accounts.pop(key, None) or Account()  # type: ignore[arg-type]
            if len(_accounts) > PROGRAMS:
                _accounts.popitem(last=False)
        return account


_accounts: collections.OrderedDict[Hashable, Account] = collections.OrderedDict()
_lock = threading.Lock()


def run_soonest(function: Callable[..., T], *args: PyTree, share: float, jit: Jit = "auto") -> T:
    """Call a module-level function on the host or compiled, and return JAX arrays.

    `share` is the estimated time of a call on the host, as a part of that of the compilation.
    """
    on_host = not jit
    if isinstance(jit, str) and suits_host(args):
        account = Account.of(function, *args)
        account.spent += share
        on_host = account.spent < 1
    return to_device(run_on_host(function, *args)) if on_host else run_compiled(function, *args)


def run_formula(function: Callable[..., T], *args: PyTree) -> T:
    """Do the same for a few passes over the arrays, which are never worth compiling."""
    if suits_host(args):
        return to_device(run_on_host(function, *args))
    return function(*to_device(args))
