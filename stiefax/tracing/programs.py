"""Turn any callable and its arguments into a pytree: a fixed program, and the arrays it reads.

The callable is traced on every call, unless it needs nothing but its arguments and `jnp`.
Equal traces share one `Program`, and with it their compilations. Arrays that the callable closes
over become leaves, so they are not compiled in and derivatives reach them like those in `args`.
"""

import collections
import dataclasses
import functools
import math
import threading
import types
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np

from .._data import check_integers, plain
from .._scan import released_scan
from .._tuning import tunable, untuned
from .._types import PyTree
from .._values import is_traced, static, value_class
from .compiling import CACHE_SIZE, is_data, merge, split
from .degree import CONSTANT, LINEAR_INPUT, Degree, degrees
from .derivatives import has_derivative, hessian_product, key_of_derivatives, tangent
from .extremes import safe_extreme
from .fingerprint import fingerprint, has_open_rules
from .hints import hint
from .host import OnDevice, staged
from .interpreter import evaluate, substituted
from .jaxprs import (
    Jaxpr,
    derived_entries,
    is_narrowing,
    nested,
    operations,
    without_constants,
)

_KINKS = frozenset({"abs", "max", "min", "reduce_max", "reduce_min", "sqrt"})
_CHOICES = frozenset(
    "argmax argmin clamp cond cummax cummin reduce_window_max select_n sort top_k".split()  # noqa: SIM905
)
# A program that cannot be read is taken to need every precaution, and to fill 8 MB.
_UNKNOWN_OPERATIONS, _UNKNOWN_ENTRIES = frozenset({"callback", "cond"}), 2**20


@dataclasses.dataclass(eq=False)
class Program:
    """A traced function, and the hints that are read off it. It compares by identity."""

    jaxpr: Jaxpr
    outputs: PyTree  # the result, with shapes and dtypes in place of arrays
    inputs: int  # how many of the jaxpr's, at the end, are not data

    @functools.cached_property
    @hint(otherwise=_UNKNOWN_ENTRIES)
    def intermediates(self) -> int:
        """The number of entries that one call computes from its inputs."""
        return derived_entries(self.jaxpr, self.jaxpr.invars[-self.inputs :])

    @functools.cached_property
    @hint(otherwise=_UNKNOWN_OPERATIONS)
    def operations(self) -> frozenset[str]:
        return frozenset(operations(self.jaxpr))

    @functools.cached_property
    def leaves_jax(self) -> bool:
        """Whether it calls Python or foreign code, which may do anything with what it is given."""
        return any("callback" in name or name == "ffi_call" for name in self.operations)

    @property
    def has_kinks(self) -> bool:
        """Whether it calls `abs`, `max`, `norm` or their like, so that it may not be smooth."""
        return bool(self.operations & _KINKS)

    @property
    def has_branches(self) -> bool:
        """Whether it has kinks or chooses between values, so that its gradient may jump."""
        return bool(self.operations & (_KINKS | _CHOICES))

    @functools.cached_property
    @hint(otherwise=Degree(math.inf, "unknown"))
    def degree(self) -> Degree:
        """That of its first output, as a polynomial in its inputs."""
        data = len(self.jaxpr.invars) - self.inputs
        return degrees(self.jaxpr, [CONSTANT] * data + [LINEAR_INPUT] * self.inputs)[0]

    @functools.cached_property
    @hint(otherwise=True)
    def narrows(self) -> bool:
        """Whether it converts any array from 64 bits to fewer."""
        return any(map(is_narrowing, nested(self.jaxpr.eqns)))

    @functools.cached_property
    @hint(otherwise=True)
    def has_modulus(self) -> bool:
        """Whether it takes the `abs` of a complex array."""
        calls = (x for x in nested(self.jaxpr.eqns) if x.primitive.name == "abs")
        return any(x.invars[0].aval.dtype.kind == "c" for x in calls)

    @functools.cached_property
    def is_twice_differentiable(self) -> bool:
        """Whether JAX can push a tangent through its gradient, which callbacks do not allow."""
        return has_derivative(self.jaxpr, self.inputs, hessian_product)

    @functools.cached_property
    def has_forward_derivative(self) -> bool:
        """Whether JAX can push a tangent through it, which a `custom_vjp` does not allow."""
        return has_derivative(self.jaxpr, self.inputs, tangent)

    @functools.cached_property
    def needs_finite_input(self) -> bool:
        """Whether a NaN in its input can do more harm than a NaN in its output.

        It can keep a loop from ending, and XLA's convolution spreads it over a whole batch.
        """
        return self.leaves_jax or bool(self.operations & {"while", "conv_general_dilated"})


@value_class
class Traced(OnDevice):
    """A function of the inputs it was traced for, with its constants and arguments as leaves."""

    program: Program = static()
    data: list

    @staged
    def __call__(self, *inputs: PyTree) -> PyTree:
        values = run_jaxpr(self.program.jaxpr, [*self.data, *jax.tree.leaves(inputs)])
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), values)


@tunable
def run_jaxpr(jaxpr: Jaxpr, inputs: list) -> list:
    """Evaluate a jaxpr without constants."""
    values = _with_safe_extremes(jaxpr, inputs)
    return jax.core.eval_jaxpr(jaxpr, [], *inputs) if values is None else values


@hint(otherwise=None)
def _with_safe_extremes(jaxpr: Jaxpr, inputs: list) -> list | None:
    if not any(map(safe_extreme, nested(jaxpr.eqns))):
        return None
    return evaluate(jaxpr, inputs, functools.partial(substituted, safe_extreme))


_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.Lock()


def trace(function: Callable, inputs: tuple, args: tuple = ()) -> Traced:
    """Trace `function(*inputs, *args)`, where `inputs` holds shapes and dtypes."""
    if isinstance(function, functools.partial) and not isinstance(function, jax.tree_util.Partial):
        function = jax.tree_util.Partial(function.func, *function.args, **function.keywords)
    data, structure, fixed = split((function, args))
    data = [plain(x, "An array in args") if isinstance(x, np.ndarray) else x for x in data]
    check_integers(data)
    if (code := _plain_code(function)) and all(map(is_data, args)):
        forms = tuple(map(jax.typeof, data))
        if program := _self_contained(code, _forms(inputs), forms, _settings()):
            return Traced(program, data)

    def call(data: list, inputs: tuple) -> PyTree:
        function, args = merge(data, structure, fixed)
        return function(*inputs, *args)

    return _traced(call, data, inputs)


def _plain_code(function: Callable) -> types.CodeType | None:
    """Return the code of a function that has no closure, no defaults and no `try`."""
    if not isinstance(function, types.FunctionType) or function.__globals__.get("jnp") is not jnp:
        return None
    has_values = function.__closure__ or function.__defaults__ or function.__kwdefaults__
    return None if has_values or function.__code__.co_exceptiontable else function.__code__


@functools.lru_cache(maxsize=CACHE_SIZE)
@hint(otherwise=None)
def _self_contained(
    code: types.CodeType, inputs: tuple, args: tuple, _: Hashable
) -> Program | None:
    """Trace code that is given no outside name but `jnp`, so that Python raises if it needs one.

    If it needs none, no later trace can differ. Tracing takes longer than a small solve does.
    """
    names, (structure, forms) = {"jnp": jnp, "__builtins__": {}}, inputs
    function = types.FunctionType(code, names)
    inputs = structure.unflatten(jax.ShapeDtypeStruct(*form) for form in forms)
    traced = _traced(lambda args, inputs: function(*inputs, *args), list(args), inputs)
    return traced.program if len(traced.data) == len(args) and len(names) == 2 else None


def _settings() -> Hashable:
    """Return all that a trace of such code depends on, beside the forms of its arguments."""
    mesh, precision = jax.sharding.get_abstract_mesh(), jax.default_matmul_precision.value
    return mesh, precision, jax.enable_x64.value


def _traced(call: Callable[[list, tuple], PyTree], data: list, inputs: tuple) -> Traced:
    with untuned(), released_scan():
        closed, outputs = jax.make_jaxpr(call, return_shape=True)(data, inputs)
    check_integers(closed.consts)
    arrays, count = [*closed.consts, *data], len(jax.tree.leaves(inputs))
    found, has_rules = _key(closed, len(data), arrays)
    key = found or object(), _forms(outputs), count
    with _lock:
        program = _programs.pop(key, None)
        if program is None:
            program = Program(without_constants(closed), outputs, count)
        elif has_rules:  # the old ones may read variables that have changed
            program.jaxpr = without_constants(closed)
        _programs[key] = program
        if len(_programs) > CACHE_SIZE:
            _programs.popitem(last=False)
    return Traced(program, arrays)


@hint(otherwise=(None, False))
def _key(closed: Jaxpr, data_count: int, arrays: list) -> tuple[Hashable, bool]:
    """Return a key that only equal traces share, and whether it has custom derivatives in it."""
    if not has_open_rules(closed.jaxpr):
        return fingerprint(closed), False
    return (fingerprint(closed), key_of_derivatives(closed, data_count, is_traced(arrays))), True


def _forms(tree: PyTree) -> tuple:
    shapes, structure = jax.tree.flatten(tree)
    return structure, tuple((x.shape, x.dtype) for x in shapes)
