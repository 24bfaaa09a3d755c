"""Choose between a dense and a sparse Newton equation, or find that neither is affordable."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..._devices import spare_memory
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
_DENSE_COPIES = 20  # of the matrix, that such a step holds at most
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

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"Newton's method is too large for this cost: {cause}. Use the default method or "
            "stiefax.TrustRegion(), which need only products."
        )


def sparse_system(objective: Objective, model: Model, row_entries: int) -> "SparseSystem":
    """Return the system, or raise `TooLarge` before much memory has gone to it."""
    from ...sparse.coordinates import coordinates_bytes  # these import much of SciPy
    from ...sparse.hessian import sparse_hessian
    from ...sparse.size import MOST_FILL
    from .sparse import SparseSystem

    space, size = without_metrics(objective.space), objective.space.real_entries
    _check_memory("the tangent and normal spaces of its constraints", coordinates_bytes(space))
    hessian = sparse_hessian(objective, model, row_entries)
    system = hessian and SparseSystem(space, hessian)
    if not system or system.factor_size.fill > _DENSE_FILL * size**2:
        raise TooLarge(
            f"its Hessian is dense, or JAX cannot show its pattern here. For {size:,} unknowns it "
            f"would take {_gibibytes(8 * size**2)}, and {size:,} products in each step"
        )
    if system.factor_size.fill > MOST_FILL:
        raise TooLarge(
            f"its Hessian is sparse, but the factor has over {system.factor_size.fill:,} entries, "
            f"which take {_gibibytes(system.factor_size.bytes)}"
        )
    _check_memory("its sparse Hessian and the factor", system.bytes)
    return system


def _check_memory(what: str, size: int) -> None:
    if size > (spare := spare_memory()):
        raise TooLarge(f"{what} would take {_gibibytes(size)}, and {_gibibytes(spare)} are spare")


def _gibibytes(size: int) -> str:
    return f"{size / 2**30:,.2f} GiB"


def choose_system(objective: Objective, model: Model) -> NewtonSystem:
    space, size = without_metrics(objective.space), objective.space.real_entries
    try:
        if size > TINY:
            return sparse_system(objective, model, min(_MOST_ROW_ENTRIES, size // 2))
    except TooLarge:
        if size > _MOST_DENSE:
            raise
    is_fit = model is gauss_newton_product and isinstance(objective, LeastSquaresCost)
    fits = is_fit and objective.residual_count * size <= _MOST_DENSE**2  # type: ignore[attr-defined]
    if size > TINY:
        _check_memory("its dense Hessian and the factor", _DENSE_COPIES * 8 * size**2)
    return (JacobianSystem if fits else DenseSystem)(space)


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
