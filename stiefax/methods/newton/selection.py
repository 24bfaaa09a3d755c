"""Choose between a dense and a sparse Newton equation, or find that neither is affordable."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...geometry.stacks import block_size
from ...geometry.variables import without_metrics
from ...geometry.vectors import Vector
from ...objectives.objective import Objective, TracedCost
from ...objectives.problem import UNLIMITED
from ...objectives.squares import LeastSquaresCost, gauss_newton_product
from .systems import DenseSystem, JacobianSystem, NewtonSystem

if TYPE_CHECKING:
    from .sparse import SparseSystem

# Maps an objective, a point and a vector to the product with the Hessian or a model of it.
Model = Callable[[Objective, Vector, Vector], Vector]

TINY = 200  # real entries, up to which no analysis could gain: a dense step takes milliseconds
_MOST_DENSE = 2000  # at which a dense step takes about a second
# Entries in a mean row of the Hessian: up to the first, a sparse factor beats methods that use only
# products; beyond the second, it counts as dense even if the user has asked for Newton's method.
ROW_ENTRIES, _MOST_ROW_ENTRIES = 400, 2000
_DENSE_FILL = 0.25  # of a square: half of a dense factor, which LAPACK would find much sooner

_PICKING = {"gather", "slice", "scatter-add", "sparse_product", "bcoo_dot_general"}
_WORK = 300  # entries computed for each one of the point; a pose graph has under 100
_USUAL_BLOCK = 3  # unknowns, as a rotation has
_LEAST_EVALUATIONS = 20  # with such blocks: an easy solve has by then begun to converge


class TooLarge(ValueError):
    """The Hessian cannot be factorised."""


def sparse_system(objective: Objective, model: Model, row_entries: int) -> "SparseSystem | None":
    """Return the system, whose factor may still be too large, or None if the Hessian is dense."""
    from ...sparse.hessian import sparse_hessian  # these import much of SciPy
    from .sparse import SparseSystem

    hessian = sparse_hessian(objective, model, row_entries)
    if hessian is None:
        return None
    system = SparseSystem(without_metrics(objective.space), hessian)
    return None if system.ordering.fill > _DENSE_FILL * objective.space.real_entries**2 else system


def choose_system(objective: Objective, model: Model) -> NewtonSystem:
    space, size = without_metrics(objective.space), objective.space.real_entries
    system = (
        None if size <= TINY else sparse_system(objective, model, min(_MOST_ROW_ENTRIES, size // 2))
    )
    if system is not None and system.fits:
        return system
    if size <= _MOST_DENSE:
        is_fit = model is gauss_newton_product and isinstance(objective, LeastSquaresCost)
        fits = is_fit and objective.residual_count * size <= _MOST_DENSE**2  # type: ignore[attr-defined]
        return (JacobianSystem if fits else DenseSystem)(space)
    if system is None:
        cause = (
            f"is dense, or JAX cannot show its pattern here: for {size:,} unknowns it would take "
            f"{8 * size**2 / 2**30:,.2f} GiB, and {size:,} products in each step"
        )
    else:
        fill = system.ordering.fill
        cause = f"is sparse, but its factor has over {fill:,} entries: {24 * fill / 2**30:,.1f} GiB"
    raise TooLarge(
        f"The Hessian of this cost {cause}. That is too large to factorise. Use the default method "
        "or stiefax.TrustRegion(), which need only products."
    )


def analysis_in_evaluations(cost: TracedCost) -> int:
    """Return the evaluations after which to ask whether a Hessian is worth analysing, if ever.

    A sparse Hessian needs a cost that picks entries and does little work for each. Its blocks, and
    with them the analysis, grow with the square of the columns of a large matrix or of the
    dimension of a small one.
    """
    program, space = cost.function.program, cost.space
    if space.real_entries <= TINY or not program.operations & _PICKING or program.leaves_jax:
        return UNLIMITED
    if max([program.intermediates, *map(np.size, cost.function.data)]) > _WORK * space.entries:
        return UNLIMITED
    block = max(map(block_size, space.stacks))
    return int(min(_LEAST_EVALUATIONS * max(1, (block / _USUAL_BLOCK) ** 2), UNLIMITED))


def has_constant_hessian(objective: Objective) -> bool:
    is_linear_map = all(metric.is_linear for metric in objective.space.metrics)
    return (
        is_linear_map
        and isinstance(objective, TracedCost)
        and objective.function.program.degree.value <= 2
    )
