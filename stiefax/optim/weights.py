"""The constrained leaves among a model's parameters: finding and checking them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._values import check_instance, is_traced
from ..geometry import stiefel
from ..geometry.leaves import Leaf
from ..geometry.linalg import epsilon, squared_norms
from ..geometry.masks import leaf_constraints
from ..geometry.retractions import Cayley, Retraction


@dataclasses.dataclass(frozen=True)
class Weights:
    """The structure of the parameters, and the form of each constrained leaf by its position."""

    structure: Any
    leaves: dict[int, Leaf]
    arrays: list

    @staticmethod
    def of(params: Any, constrained: Any) -> "Weights":
        if params is None:
            raise ValueError(
                "A step on the manifold depends on the weights, but `params` is missing. "
                "Call optimizer.update(grads, state, params)."
            )
        found, structure = jax.tree.flatten_with_path(params)
        mask, leaves = leaf_constraints(constrained, params, "params"), {}
        for position, ((keys, array), constraint) in enumerate(zip(found, mask, strict=True)):
            if constraint is not False:
                leaves[position] = _form(jax.tree_util.keystr(keys), array, constraint)
        return Weights(structure, leaves, [array for _, array in found])

    def check_orthonormal(self) -> None:
        """Raise if a leaf that can be inspected is further off than rounding explains."""
        for position, leaf in self.leaves.items():
            if isinstance(self.arrays[position], jax.ShapeDtypeStruct):
                continue
            defect = jnp.sqrt(squared_norms(stiefel.defect(leaf.pack(self.arrays[position]))).max())
            allowed = max(1e-4, 2 * epsilon(leaf.dtype)) * leaf.packed_shape[-1] ** 0.5
            if not is_traced(defect) and not defect <= allowed:
                raise ValueError(
                    f"params{leaf.path} is not orthonormal (‖UᵀU − I‖ = {defect:.2g}). Initialise "
                    "it with stiefax.random_point, call stiefax.project(params, constrained) "
                    "first, or mark it False in `constrained`."
                )

    def flatten(self, tree: Any) -> list:
        return self.structure.flatten_up_to(tree)

    def replace(self, tree: Any, new: dict[int, Any]) -> Any:
        """Return a tree like the parameters, with new values at the constrained positions."""
        return self.structure.unflatten(new.get(i, x) for i, x in enumerate(self.flatten(tree)))


def choose_retraction(retraction: Retraction | None) -> Retraction:
    """Resolve the default. In a signature, optax would take it for a schedule."""
    if retraction is None:
        return Cayley()
    check_instance("retraction", retraction, Retraction, "Cayley()")
    return retraction


def _form(path: str, array: Any, constraint: Any) -> Leaf:
    dtype = array.dtype if hasattr(array, "dtype") else np.asarray(array).dtype
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(
            f"params{path} has dtype {dtype}, but a constrained leaf must be floating-point. "
            "Convert it, or mark it False in `constrained`."
        )
    leaf = Leaf(
        path, tuple(np.shape(array)), np.dtype(jax.dtypes.canonicalize_dtype(dtype)), constraint
    )
    leaf.check_form("params")
    return leaf
