"""Descend from many starts, and tabulate where they end."""

from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from jax.sharding import Mesh

from .._types import Args, Cost, Jit, Mask, Point, Scalar
from .._values import check_number, warn
from ..execution.archive import Path
from ..execution.controls import Controls
from ..execution.multistart import Job, job_of
from ..methods.base import Method
from ..methods.lbfgs.compact import LBFGS
from ..methods.steepest_descent import SteepestDescent
from ..objectives.entry import takes_cost
from ..objectives.squares import SumOfSquares
from ..solvers.result import Result
from ..solvers.settings import Options
from ..terms.kinds import Term
from ..tracing.host import run_on_host
from .ends import Ends
from .symmetry import Symmetry, check_symmetry
from .table import FAMILY_ADVICE, Landscape


@takes_cost
def map_basins(
    cost: Cost,
    starts: Point | Result,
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
    callback: Callable[[Result], object] | None = None,
    has_aux: bool = False,
    history: bool | Literal["points"] = False,
    progress: bool = False,
    jit: Jit = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: Path | None = None,
) -> Landscape:
    """Descend from many starts, and group the end points into distinct attractors.

    Args:
        cost: As for `minimize`.
        starts: As for `multistart`. The shares estimate basin volumes if these are uniform. The
            `Result` of a batch is only grouped, given the same cost, `args`, marks and terms.
        args: As for `minimize`.
        symmetry: Which end points count as the same: `None`, `"signs"` (columns up to sign or
            phase), `"permutations"` (columns in any order), `"signed_permutations"` (both),
            `"subspace"`, or a continuous JAX function from a point to an invariant.
        tolerance: The distance, relative to their norm, within which end points are one. By
            default it follows from their accuracy.
        method: By default `SteepestDescent()`. With `terms` it is `LBFGS(memory=10)`, and for
            `costs.sum_of_squares` that of `least_squares`.
        terms: As for `minimize`.
        constrained: As for `minimize`.
        rtol: As for `minimize`.
        atol: As for `minimize`, or one number for each start.
        max_steps: The most steps from each start.
        max_evaluations: The most evaluations from each start.
        max_time: The most seconds for the solves; the grouping comes after it.
        callback: As for `multistart`.
        has_aux: As for `minimize`.
        history: As for `minimize`.
        progress: Whether to show a progress bar.
        jit: As for `minimize`.
        batch_size: As for `multistart`.
        mesh: As for `multistart`.
        checkpoint: As for `multistart`.

    Returns:
        A `Landscape`, which prints as a table.

    Example:
        >>> starts = sx.random_point(jax.random.key(0), (20, 3))
        >>> table = sx.map_basins(lambda u: -jnp.sum(u**4), starts, symmetry="signs")
        >>> print(len(table), table.counts.sum())
        3 20
    """
    if method is None and not isinstance(cost, SumOfSquares):
        method = LBFGS(memory=10) if terms else SteepestDescent()
    controls = Controls(jit, max_time, callback, progress, batch_size, mesh, checkpoint)
    options = Options(method, terms, rtol, atol, max_steps, max_evaluations, history)
    result = None
    if isinstance(starts, Result):
        if callback is not None or checkpoint is not None:
            raise TypeError("A Result is not solved again, so it takes no callback or checkpoint.")
        axes, count = np.ndim(starts.status), np.size(starts.status)
        result = jax.tree.map(lambda x: x.reshape(count, *x.shape[axes:]), starts)
        starts, has_aux = result.point, has_aux or result.aux is not None
    with job_of(cost, starts, args, constrained, has_aux, options, controls) as job:
        return solve_and_group(job, symmetry, tolerance, result)


def solve_and_group(
    job: Job, symmetry: Symmetry, tolerance: float | None, result: Result | None = None
) -> Landscape:
    """Solve from all starts unless their `result` is given, and tabulate the end points."""
    check_grouping(job, symmetry, tolerance)
    task = job.task
    result = job.run() if result is None else _checked(job, result)
    is_unchecked = result.method == task.method and not (task.checks_second_order or task.has_terms)
    ends = Ends(task.outer, result, symmetry, tolerance, job.controls.jit)
    landscape = ends.table(retests=is_unchecked and bool(task.is_strict))
    if landscape.continuous.any():
        warn(FAMILY_ADVICE)
    return landscape


def _checked(job: Job, result: Result) -> Result:
    """Raise if the lowest end of a batch shows that it is from another problem."""
    cost, space, terms = job.task.cost, job.task.space, job.options.terms
    if len(result.duals) != len(terms):
        raise ValueError(f"The result has {len(result.duals)} terms, but {len(terms)} are given.")
    if not np.any(converged := np.asarray(result.converged)):
        return result
    row = np.where(converged, result.value, np.inf).argmin()
    end, stored = [np.asarray(x)[row] for x in job.starts], np.asarray(result.value)[row]
    value = run_on_host(lambda: cost.evaluate(space.pack(end)).value)
    elsewhere = run_on_host(lambda: cost.evaluate(space.generic_point(space.pack(end))).value)
    tolerance = float(np.finfo(np.float32).eps) ** 0.5  # a cost may round to float32 inside
    is_off = run_on_host(space.feasibility, end) > tolerance * space.radius
    if is_off or (not terms and abs(value - stored) > tolerance * (abs(stored) + abs(elsewhere))):
        found = "is off the manifold" if is_off else f"has the value {value:.8g}, not {stored:.8g}"
        raise ValueError(
            f"The result is from another problem: its lowest end {found}. "
            "Pass the cost, args and constrained of its solve."
        )
    return result


def refuse(name: str, terms: Sequence[Term], callback: object) -> None:
    if terms:
        raise TypeError(
            f"{name} takes no terms, since its search for saddles needs a smooth cost. To find the "
            "minima, use stiefax.map_basins."
        )
    if callback is not None:
        raise TypeError(f"{name} takes no callback. Use progress=True or max_time.")


def check_grouping(job: Job, symmetry: Symmetry, tolerance: float | None) -> None:
    check_symmetry(symmetry)
    if tolerance is not None:
        check_number("tolerance", tolerance, "a positive number or None", lambda x: x > 0)
    if job.is_traced:
        raise TypeError(
            "The number of distinct points is not known in advance, so this cannot run under jit "
            "or vmap. Call it directly, or use stiefax.multistart."
        )
