"""Call NumPy code from a traced program, and let its exceptions out as themselves."""

import collections
import contextlib
import functools
import re
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import PyTree
from .._values import is_key, with_key_dtype
from .fingerprint import shared

# JAX passes on only the text of an exception in a callback, so the last few are kept here.
_raised: collections.deque[BaseException] = collections.deque(maxlen=16)
_LABEL = "stiefax exception"


def call_back(function: Callable, outputs: PyTree, *inputs: PyTree) -> PyTree:
    """Do as `jax.pure_callback`, with NumPy arrays that the function may change.

    Arrays cross as bytes, since JAX would narrow float64 on a thread where that is not enabled.
    A random key stays a key.
    """
    (arrays, structure), (forms, result) = jax.tree.flatten(inputs), jax.tree.flatten(outputs)
    arrays = list(map(jnp.asarray, arrays))
    keys = tuple(x.dtype if is_key(x.dtype) else None for x in arrays)
    arrays = [jax.random.key_data(x) if is_key(x.dtype) else x for x in arrays]
    layout = _Layout(structure, tuple((x.shape, x.dtype) for x in arrays), keys, tuple(forms))
    raw = jax.pure_callback(
        functools.partial(_call, function, shared(layout)),
        [jax.ShapeDtypeStruct((x.size * x.dtype.itemsize,), np.uint8) for x in forms],
        *(x.ravel().view(np.uint8) for x in arrays),
        vmap_method="sequential",
    )
    pairs = zip(raw, forms, strict=True)
    return jax.tree.unflatten(result, [x.view(form.dtype).reshape(form.shape) for x, form in pairs])


_Layout = collections.namedtuple("_Layout", "structure inputs keys outputs")


def _call(function: Callable, layout: _Layout, *raw: Array) -> list[np.ndarray]:
    pairs = zip(raw, layout.inputs, strict=True)
    arrays = [np.array(x).view(dtype).reshape(shape) for x, (shape, dtype) in pairs]
    inputs = map(with_key_dtype, arrays, layout.keys)
    try:
        results = jax.tree.leaves(function(*layout.structure.unflatten(inputs)))
    except BaseException as error:
        _raised.append(error)
        raise RuntimeError(f"{error!r} ({_LABEL} {id(error)})") from error
    each = zip(results, layout.outputs, strict=True)
    return [np.array(x, form.dtype).ravel().view(np.uint8) for x, form in each]


@contextlib.contextmanager
def original_exceptions() -> Iterator[None]:
    """Raise what a callback raised, in place of JAX's report of it."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError, RuntimeError) as error:
        numbers = re.findall(rf"\({_LABEL} (\d+)\)", str(error))
        for original in list(_raised):
            if str(id(original)) in numbers:
                raise original from original.__cause__
        if "KeyboardInterrupt" in str(error) and type(error) is not RuntimeError:
            raise KeyboardInterrupt from None  # in a callback of the user's own
        raise
