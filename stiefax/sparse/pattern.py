"""The sparsity pattern of a traced linear map: which entries of its input reach each of its output.

Each array of the program carries a boolean matrix, with a row for each of its entries and a column
for each entry of the input (Griewank and Walther, 2008, chapter 7). An operation that is not known
here, or whose indices depend on the point, makes all that it returns depend on all that it reads.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.sparse import csr_array, eye_array, vstack

from .._clock import check_time
from .._scan import released_scan
from .._types import PyTree
from ..tracing.interpreter import Scope, bind, inlined
from ..tracing.jaxprs import ELEMENTWISE, Equation, Variable, size, without_constants


class TooDense(Exception):
    """The pattern would have about so many entries, which is beyond the limit."""


# Operations that only move entries, with the operands that hold those. Run on the entries' numbers,
# they show where each one goes. The others' operands are indices.
_MOVES = {
    **dict.fromkeys(["gather", "dynamic_slice"], slice(1)),
    **dict.fromkeys(["pad", "dynamic_update_slice"], slice(2)),
    **dict.fromkeys(["split", "stack", "unstack", "tile"], slice(None)),
}
_SCATTERS = "scatter-add", "scatter_add", "scatter-sub", "scatter"
# The commonest moves, in NumPy, which need no compilation.
_RESHAPES = "reshape", "squeeze", "expand_dims"
_IN_NUMPY: dict[str, Callable] = {
    "transpose": lambda options, x: x.transpose(options["permutation"]),  # type: ignore[misc]
    "rev": lambda options, x: np.flip(x, options["dimensions"]),  # type: ignore[misc]
    "concatenate": lambda options, *x: np.concatenate(x, options["dimension"]),
    "broadcast_in_dim": lambda options, x: _broadcast(  # type: ignore[misc]
        x, options["shape"], options["broadcast_dimensions"]
    ),
    "slice": lambda options, x: x[  # type: ignore[misc]
        tuple(
            map(
                slice,
                options["start_indices"],
                options["limit_indices"],
                options["strides"] or [1] * x.ndim,
            )
        )
    ],
}


class LinearMap:
    """The traced map `vector ↦ linear(data, point, vector)`. It holds none of the data.

    Attributes:
        sources: The places, among the arrays of the data, of all that its pattern depends on.
    """

    def __init__(
        self,
        linear: Callable[[list, PyTree, Array], Array],
        forms: Sequence[jax.ShapeDtypeStruct],
        is_known: Sequence[bool],
        point: PyTree,
        vector: jax.ShapeDtypeStruct,
    ) -> None:
        """Trace it for data of these forms. Indices count as fixed if their data `is_known`."""
        flat = inlined(jax.make_jaxpr(linear)(list(forms), point, vector))
        self.jaxpr, self.constants = without_constants(flat), list(flat.consts)
        inputs, first = self.jaxpr.invars, len(self.constants)
        equations = _needed(self.jaxpr.eqns, self.jaxpr.outvars)
        known = inputs[:first] + list(itertools.compress(inputs[first:], is_known))
        varying = _derived(equations, set(inputs) - set(known))
        self.active = _derived(equations, {inputs[-1]})
        self.steps = [x for x in equations if any(_is_in(name, self.active) for name in x.invars)]
        self.indices = [
            None if names is None or any(_is_in(name, varying) for name in names) else names
            for names in map(_index_operands, self.steps)
        ]
        wanted = [name for names in self.indices for name in names or ()]
        self.index_equations = _needed(self.jaxpr.eqns, wanted)
        read = {id(name) for x in self.index_equations for name in x.invars} | set(map(id, wanted))
        self.sources = [i for i in range(len(forms)) if id(inputs[first + i]) in read]

    def pattern(self, index_maps: list, most_entries: int) -> csr_array:
        """Return the pattern at any point.

        Raises:
            TooDense: If it would take more than `most_entries` to find.
        """
        vector, (output,), active = self.jaxpr.invars[-1], self.jaxpr.outvars, self.active
        patterns = {vector: eye_array(size(vector), dtype=bool, format="csr")}
        last_use = {name: x for x in self.steps for name in x.invars if _is_in(name, active)}
        propagator = _Propagator(size(vector), most_entries)
        for equation, index_map in zip(self.steps, index_maps, strict=True):
            check_time()
            inputs = [patterns[name] if _is_in(name, active) else None for name in equation.invars]
            outputs = propagator.apply(equation, inputs, index_map)
            patterns |= zip(equation.outvars, outputs, strict=True)
            for name in equation.invars:
                if _is_in(name, active) and last_use[name] is equation:
                    patterns.pop(name, None)
        return patterns[output] if _is_in(output, active) else propagator.empty(size(output))

    def index_maps(self, sources: list) -> list:
        """Work out in one compiled call where each operation with fixed indices sends entries,
        given the arrays that `self.sources` names."""
        inputs, first = self.jaxpr.invars, len(self.constants)

        def maps(arrays: list) -> list:
            scope = Scope(self.jaxpr, [None] * len(inputs))
            scope.write(inputs[:first] + [inputs[first + i] for i in self.sources], arrays)
            scope.run(self.index_equations, bind)
            pairs = zip(self.steps, self.indices, strict=True)
            return [
                None if names is None else _index_map(x, scope.read(names)) for x, names in pairs
            ]

        if all(names is None for names in self.indices):
            return self.indices
        with jax.disable_jit(False), released_scan():
            compiled = jax.jit(maps).lower(arrays := self.constants + sources).compile()
        with jax.ensure_compile_time_eval():
            return jax.tree.map(np.asarray, compiled(arrays))


def _is_in(name: Variable, names: set) -> bool:
    return not hasattr(name, "val") and name in names


def _needed(equations: Sequence[Equation], outputs: Sequence[Variable]) -> list[Equation]:
    names, needed = {x for x in outputs if not hasattr(x, "val")}, []
    for equation in reversed(equations):
        if names.intersection(equation.outvars):
            names.update(x for x in equation.invars if not hasattr(x, "val"))
            needed.append(equation)
    return needed[::-1]


def _derived(equations: Sequence[Equation], sources: set) -> set:
    for equation in equations:
        if any(_is_in(name, sources) for name in equation.invars):
            sources.update(equation.outvars)
    return sources


def _index_operands(equation: Equation) -> list[Variable] | None:
    name = equation.primitive.name
    if name in _MOVES:
        return list(equation.invars[len(equation.invars[_MOVES[name]]) :])
    operands = {**dict.fromkeys(_SCATTERS, slice(1, 2)), "ellpack_product": slice(1, 3)}
    if name == "bcoo_dot_general" and _is_plain_product(equation):
        return [equation.invars[1]]
    return list(equation.invars[operands[name]]) if name in operands else None


def _is_plain_product(equation: Equation) -> bool:
    (entries, indices, _), ((left, right), (batch, _)) = (
        equation.invars,
        equation.params["dimension_numbers"],
    )
    is_matrix = entries.aval.ndim == 1 and indices.aval.shape[1:] == (2,)
    return is_matrix and len(left) == 1 and tuple(right) == (0,) and not batch


def _numbered(names: Sequence[Variable], xp: PyTree = np) -> list:
    """Number the entries of some arrays in turn, from 1. That leaves 0 for no entry."""
    firsts = np.cumsum([1, *map(size, names)])
    pairs = zip(names, firsts.tolist(), strict=False)
    return [first + xp.arange(size(x), dtype=np.int32).reshape(x.aval.shape) for x, first in pairs]


def _index_map(equation: Equation, indices: list) -> list[Array]:
    name, options = equation.primitive.name, equation.params
    if name in _MOVES:
        numbers = _numbered(equation.invars[_MOVES[name]], jnp)
        return bind(equation, numbers + indices, **({"fill_value": 0} if name == "gather" else {}))
    if name not in _SCATTERS:
        return indices
    # The gather that is its transpose tells where each update goes.
    (target, _, updates), axes = equation.invars, options["dimension_numbers"]
    single = {*axes.inserted_window_dims, *axes.operand_batching_dims}
    windows = (updates.aval.shape[axis] for axis in axes.update_window_dims)
    sizes = [1 if axis in single else next(windows) for axis in range(target.aval.ndim)]
    numbers = _numbered([target], jnp)[0]
    gather_axes = lax.GatherDimensionNumbers(*axes)
    return [lax.gather(numbers, indices[0], gather_axes, sizes, mode=options["mode"], fill_value=0)]


def _broadcast(x: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    sizes = dict(zip(axes, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


class _Propagator:
    """The rules. An operand that does not depend on the input has the pattern None."""

    def __init__(self, columns: int, most_entries: int) -> None:
        self.columns, self.most_entries = columns, most_entries

    def empty(self, rows: int) -> csr_array:
        return csr_array((rows, self.columns), dtype=bool)

    def _check(self, entries: int) -> None:
        if entries > self.most_entries:
            raise TooDense(entries)

    def taken(self, pattern: csr_array, rows: np.ndarray) -> csr_array:
        self._check(int(np.diff(pattern.indptr)[rows].sum(dtype=np.int64)))
        return pattern[rows.ravel()]

    def summed(
        self, pattern: csr_array, sources: np.ndarray, targets: np.ndarray, rows: int
    ) -> csr_array:
        """Return the pattern of an array that has entry `sources[k]` added to `targets[k]`."""
        self._check(int(np.diff(pattern.indptr)[sources].sum(dtype=np.int64)))
        links = np.ones(sources.size, bool), (targets.ravel(), sources.ravel())
        return csr_array(links, (rows, pattern.shape[0])) @ pattern

    def reduced(self, pattern: csr_array, shape: Sequence[int], kept: Sequence[int]) -> csr_array:
        """Sum over all axes but those `kept`, which come out in that order."""
        rows = math.prod(shape[axis] for axis in kept)
        order = *kept, *(axis for axis in range(len(shape)) if axis not in kept)
        sources = np.arange(pattern.shape[0]).reshape(shape).transpose(order).reshape(rows, -1)
        return self.summed(pattern, sources, np.repeat(np.arange(rows), sources.shape[1]), rows)

    def apply(self, equation: Equation, inputs: list, index_map: list | None) -> list[csr_array]:
        name, options, names = equation.primitive.name, equation.params, equation.invars
        shape, rows = equation.outvars[0].aval.shape, size(equation.outvars[0])
        given = [
            (x, pattern) for x, pattern in zip(names, inputs, strict=True) if pattern is not None
        ]
        if name in _RESHAPES and options.get("dimensions") is None or name == "squeeze":
            return [inputs[0]]
        if name == "optimization_barrier":
            return [
                self.empty(size(x)) if p is None else p for x, p in zip(names, inputs, strict=True)
            ]
        if name in ELEMENTWISE:
            parts = (
                pattern
                if size(x) == rows
                else self.taken(pattern, np.broadcast_to(_numbered([x])[0] - 1, shape))
                for x, pattern in given
            )
            return [functools.reduce(operator.add, parts)]
        if name in _IN_NUMPY:
            index_map = [_IN_NUMPY[name](options, *_numbered(names))]
        if name == "reduce_sum":
            kept = [axis for axis in range(names[0].aval.ndim) if axis not in options["axes"]]
            return [self.reduced(inputs[0], names[0].aval.shape, kept)]
        if name == "dot_general":
            parts = (
                self._factor(equation, side, x) for side, x in enumerate(inputs) if x is not None
            )
            return [functools.reduce(operator.add, parts)]
        if index_map is not None and name in _SCATTERS:
            (targets,), base = index_map, self.empty(rows) if inputs[0] is None else inputs[0]
            sources = np.flatnonzero(targets)
            added = inputs[2] is not None
            return [
                base + self.summed(inputs[2], sources, targets.ravel()[sources] - 1, rows)
                if added
                else base
            ]
        if index_map is not None and (name in _MOVES or name in _IN_NUMPY):
            pairs = list(zip(names, inputs, strict=True))[_MOVES.get(name, slice(None))]
            blocks = [self.empty(1), *(self.empty(size(x)) if p is None else p for x, p in pairs)]
            return [self.taken(vstack(blocks, "csr"), numbers) for numbers in index_map]
        if index_map is not None and inputs[0] is None:
            return [self._sparse_product(equation, given[0][1], index_map)]
        union = self.reduced(vstack([pattern for _, pattern in given], "csr"), [-1], [])
        return [self.taken(union, np.zeros(size(x), np.int32)) for x in equation.outvars]

    def _factor(self, equation: Equation, side: int, pattern: csr_array) -> csr_array:
        """Return what one factor of a `dot_general` passes on."""
        (summed, batch), shape = (
            equation.params["dimension_numbers"],
            equation.outvars[0].aval.shape,
        )
        own = equation.invars[side].aval.shape
        free = [axis for axis in range(len(own)) if axis not in (*summed[side], *batch[side])]
        first = len(shape) - len(free) if side else len(batch[0])
        axes = [*range(len(batch[0])), *range(first, first + len(free))]
        reduced = self.reduced(pattern, own, [*batch[side], *free])
        numbers = np.arange(reduced.shape[0]).reshape([shape[axis] for axis in axes])
        return self.taken(reduced, _broadcast(numbers, shape, axes))

    def _sparse_product(self, equation: Equation, pattern: csr_array, indices: list) -> csr_array:
        if equation.primitive.name == "bcoo_dot_general":
            summed = equation.params["dimension_numbers"][0][0][0]
            indices = [indices[0][:, 1 - summed], indices[0][:, summed]]
        shape = equation.outvars[0].aval.shape
        width, (rows, columns) = math.prod(shape[1:]), indices
        used = (rows < shape[0]) & (columns < pattern.shape[0] // width)
        self._check(int(used.sum()) * width)
        targets, sources = (x[used, None] * width + np.arange(width) for x in (rows, columns))
        return self.summed(pattern, sources, targets, math.prod(shape))
