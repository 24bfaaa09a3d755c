"""Descend from many starts, and tabulate where they end."""

from collections.abc import Callable
from typing import Any

from .._values import check_number, warn
from ..methods.lbfgs.ring import LBFGS
from ..methods.objective import Objective
from ..methods.steepest_descent import SteepestDescent
from .ends import Ends
from .multistart import Job, job_of
from .symmetry import check_symmetry
from .table import FAMILY_ADVICE, Landscape


def map_basins(
    cost: Callable,
    starts: Any,
    args: Any = (),
    *,
    symmetry: Any = None,
    tolerance: float | None = None,
    **options: Any,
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
        **options: Those of `multistart`. The method defaults to the paper's, `SteepestDescent()`,
            or with `terms` to `LBFGS(memory=10)`.
    """
    if options.get("method") is None:
        options["method"] = LBFGS(memory=10) if options.get("terms") else SteepestDescent()
    return survey(cost, starts, args, symmetry, tolerance, options)[1]


def survey(
    cost: Callable, starts: Any, args: Any, symmetry: Any, tolerance: Any, options: dict
) -> tuple[Objective, Landscape]:
    """Solve from all starts and tabulate the end points."""
    with job_of(cost, starts, args, **options) as job:
        check_survey(job, symmetry, tolerance)
        landscape = Ends(job.task.objective, job.run(), symmetry, tolerance).table()
    if landscape.continuous.any():
        warn(FAMILY_ADVICE)
    return job.task.objective, landscape


def refuse_terms(name: str, options: dict) -> None:
    if options.get("terms"):
        raise TypeError(
            f"{name} takes no terms, since its search for saddles needs a smooth cost. To find the "
            "minima, use stiefax.map_basins."
        )


def check_survey(job: Job, symmetry: Any, tolerance: Any) -> None:
    check_symmetry(symmetry)
    if tolerance is not None:
        check_number("tolerance", tolerance, "a positive number or None", lambda x: x > 0)
    if job.traced:
        raise TypeError(
            "The number of distinct points is not known in advance, so this cannot run under jit "
            "or vmap. Call it directly, or use stiefax.multistart."
        )
