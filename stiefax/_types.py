"""Names for the pytrees and numbers that users pass. `stiefax.typing` exports them."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

# Python cannot describe the registered containers of a pytree, so these names only document.
PyTree: TypeAlias = Any
Point: TypeAlias = PyTree
"""An array, or a pytree of arrays: a point of the manifold, or a vector with the same form."""
Mask: TypeAlias = PyTree
"""`True`, `False` or a mark; a pytree prefix of the point with these as leaves; or a function from
the point to such a tree."""
Args: TypeAlias = PyTree
"""A tuple of further arguments for the cost. Anything else is taken as one argument."""

Scalar: TypeAlias = float | np.number | np.ndarray | jax.Array
"""A real number, which may be traced."""
Matrix: TypeAlias = PyTree
"""An array or nested lists; where a docstring says so, also a sparse matrix of SciPy or JAX."""
Indices: TypeAlias = Sequence[int] | np.ndarray | jax.Array
"""Integers, counted from 0."""
Cost: TypeAlias = Callable[..., PyTree]
"""A function `(point, *args)` that returns a real scalar, or `(scalar, aux)` with `has_aux`."""
Preconditioner: TypeAlias = Callable[[Point, Point], Point]
"""A function `(point, vector) -> vector` that approximates the inverse Hessian."""
Jit: TypeAlias = bool | Literal["auto"]
"""Whether to compile the solver's loop."""
