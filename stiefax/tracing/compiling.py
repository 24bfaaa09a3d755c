"""`jax.jit` for arguments that mix arrays with other values, in a cache of bounded size."""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Literal

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._data import is_numeric
from .._devices import platform
from .._tuning import tunable, tuned_versions
from .._types import PyTree
from .._values import is_traced

CACHE_SIZE = 32  # problems whose compiled programs are kept; each holds a few megabytes
PROGRAMS = 5 * CACHE_SIZE

# What a program does: the steps of one solve, those of very many, a part of a step on the host, or
# anything else.
Work = Literal["solve", "many", "host", "once"]

# The `jax.named_scope` of the loop in which a solve spends its time.
INNER_LOOP = "stiefax_inner_loop"

_NUMPY, _NUMPY_FIXED = (np.ndarray, np.generic), (np.integer, np.bool_, np.matrix)
_DATA = jax.Array, float, complex


def is_data(leaf: object) -> bool:
    """Tell what is passed to a compiled program from what is compiled into it.

    Integers are compiled in, so that they can serve as shapes. So is an `np.matrix`, whose `*` and
    indexing a traced array would not keep.
    """
    if isinstance(leaf, _NUMPY):
        return is_numeric(leaf.dtype) and not isinstance(leaf, _NUMPY_FIXED)
    return isinstance(leaf, _DATA)


def split(tree: PyTree) -> tuple[list, PyTreeDef, tuple]:
    """Return the data leaves, the structure, and all leaves with None in place of the data."""
    leaves, structure = jax.tree.flatten(tree)
    flags = [is_data(leaf) for leaf in leaves]
    data = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
    fixed = tuple([None if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)])
    return data, structure, fixed


def merge(data: Sequence, structure: PyTreeDef, fixed: tuple) -> PyTree:
    """Undo `split`."""
    remaining = iter(data)
    return structure.unflatten(next(remaining) if leaf is None else leaf for leaf in fixed)


def is_direct(inputs: PyTree) -> bool:
    """Tell whether a call on `inputs` runs now, outside any JAX transformation."""
    # jit traces even a constant. Outside it, this operation runs nothing on the device.
    return not is_traced((inputs, jax.lax.stop_gradient(np.float32(0))))


def run_compiled(function: Callable, *args: PyTree, work: Work = "once") -> PyTree:
    """Call a module-level function under `jax.jit`.

    One `jit` for all calls would keep every cost it has seen alive, with its machine code.
    """
    data, structure, fixed = split(args)
    return compiled(function, structure, fixed, work)(*data)


def reported_bytes(function: Callable, *args: PyTree) -> int:
    """Compile what `run_compiled` will run, and return its temporaries and results on a device."""
    data, structure, fixed = split(args)
    program = compiled(function, structure, fixed, "once").jitted  # type: ignore[attr-defined]
    report = program.lower(*data).compile().memory_analysis()
    return report.temp_size_in_bytes + report.output_size_in_bytes if report else 0


def compiled(function: Callable, structure: PyTreeDef, fixed: tuple, work: Work) -> Callable:
    """Return the jitted function of the data, for arguments that `split` has taken apart."""
    return _compiled(function, structure, fixed, work, (platform(), bool(tuned_versions())))


@functools.lru_cache(maxsize=PROGRAMS)
def _compiled(
    function: Callable, structure: PyTreeDef, fixed: tuple, work: Work, target: Hashable
) -> Callable:
    def program(*data: jax.Array) -> PyTree:
        return function(*merge(data, structure, fixed))

    program.__name__ = function.__name__
    run, lock, ready = jitted(program, work), threading.RLock(), False

    def call(*data: jax.Array) -> PyTree:
        """Make threads that come during the first call wait for it, and not compile again."""
        nonlocal ready
        if jax.debug_nans.value or jax.debug_infs.value:  # a solver's state holds both by design
            with jax.debug_nans(False), jax.debug_infs(False):
                return call(*data)
        if ready:
            return run(*data)
        with lock:
            result, ready = run(*data), True
        return result

    call.jitted = run  # type: ignore[attr-defined]
    return call


@tunable
def jitted(program: Callable, work: Work) -> Callable:
    return jax.jit(program)
