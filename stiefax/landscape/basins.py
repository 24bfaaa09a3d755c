"""Descend from many starts, and tabulate where they end."""

from collections.abc import Sequence
from typing import Literal

from jax.sharding import Mesh

from .._types import Args, Cost, Jit, Mask, Point, Scalar
from .._values import check_number, warn
from ..execution.controls import Controls
from ..execution.multistart import Job, job_of
from ..methods.base import Method
from ..methods.lbfgs.compact import LBFGS
from ..methods.steepest_descent import SteepestDescent
from ..objectives.entry import takes_cost
from ..solvers.settings import Options
from ..terms.kinds import Term
from .ends import Ends
from .symmetry import Symmetry, check_symmetry
from .table import FAMILY_ADVICE, Landscape


@takes_cost
def map_basins(
    cost: Cost,
    starts: Point,
    args: Args = (),
    *,
    symmetry: Symmetry = None,
    tolerance: float | None = None,
    method: Method | None = None,
    constrained: Mask = None,
    terms: Sequence[Term] = (),
    rtol: Scalar | None = None,
    atol: Scalar = 0.0,
    max_steps: int = 10_000,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    callback: None = None,
    has_aux: bool = False,
    history: bool | Literal["points"] = False,
    progress: bool = False,
    jit: Jit = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> Landscape:
    """Descend from many starts, and group the end points into distinct attractors.

    Args:
        cost: As for `minimize`.
        starts: As for `multistart`. The shares estimate basin volumes if these are uniform.
        args: As for `minimize`.
        symmetry: Which end points count as the same: `None`, `"signs"` (columns up to sign or
            phase), `"permutations"` (columns in any order), `"signed_permutations"` (both),
            `"subspace"`, or a continuous JAX function from a point to an invariant.
        tolerance: The distance, relative to their norm, within which end points are one. By
            default it follows from their accuracy.
        method: By default `SteepestDescent()`, or with `terms` `LBFGS(memory=10)`.
        terms: As for `minimize`.
        constrained: As for `minimize`.
        rtol: As for `minimize`.
        atol: As for `minimize`, or one number for each start.
        max_steps: The most steps from each start.
        max_evaluations: The most evaluations from each start.
        max_time: The most seconds for the solves; the grouping comes after it.
        callback: Refused, since a batch has no steps in common.
        has_aux: As for `minimize`.
        history: As for `minimize`.
        progress: Whether to show a progress bar.
        jit: As for `minimize`.
        batch_size: As for `multistart`.
        mesh: As for `multistart`.

    Returns:
        A `Landscape`, which prints as a table.

    Example:
        >>> starts = sx.random_point(jax.random.key(0), (20, 3))
        >>> table = sx.map_basins(lambda u: -jnp.sum(u**4), starts, symmetry="signs")
        >>> print(len(table), table.counts.sum())
        3 20
    """
    if method is None:
        method = LBFGS(memory=10) if terms else SteepestDescent()
    controls = Controls(jit, max_time, callback, progress, batch_size, mesh)
    options = Options(method, terms, rtol, atol, max_steps, max_evaluations, history)
    with job_of(cost, starts, args, constrained, has_aux, options, controls) as job:
        return solve_and_group(job, symmetry, tolerance)


def solve_and_group(job: Job, symmetry: Symmetry, tolerance: float | None) -> Landscape:
    """Solve from all starts, and tabulate the end points."""
    check_grouping(job, symmetry, tolerance)
    task = job.task
    ends = Ends(task.outer, job.run(), symmetry, tolerance, job.controls.jit)
    landscape = ends.table(
        retests=not (task.checks_second_order or task.has_terms) and bool(task.is_strict)
    )
    if landscape.continuous.any():
        warn(FAMILY_ADVICE)
    return landscape


def refuse_terms(name: str, terms: Sequence[Term]) -> None:
    if terms:
        raise TypeError(
            f"{name} takes no terms, since its search for saddles needs a smooth cost. To find the "
            "minima, use stiefax.map_basins."
        )


def check_grouping(job: Job, symmetry: Symmetry, tolerance: float | None) -> None:
    check_symmetry(symmetry)
    if tolerance is not None:
        check_number("tolerance", tolerance, "a positive number or None", lambda x: x > 0)
    if job.is_traced:
        raise TypeError(
            "The number of distinct points is not known in advance, so this cannot run under jit "
            "or vmap. Call it directly, or use stiefax.multistart."
        )
