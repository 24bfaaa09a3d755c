"""The search for critical points of every index."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._types import Args, Cost, Jit, Mask, Point, Scalar
from ..execution.archive import Path
from ..execution.controls import Controls
from ..execution.multistart import job_of
from ..methods.base import Method
from ..methods.gauss_newton import GaussNewton
from ..objectives.entry import takes_cost
from ..solvers.result import Cause, Result, Status
from ..solvers.settings import Options
from ..terms.kinds import Term
from .basins import refuse, solve_and_group
from .symmetry import Symmetry, euler_characteristic, orbit_dimension
from .table import Landscape


@takes_cost
def critical_points(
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
    max_steps: int = 200,
    max_evaluations: int | None = None,
    max_time: float | None = None,
    callback: None = None,
    has_aux: bool = False,
    history: bool | Literal["points"] = False,
    progress: bool = False,
    jit: Jit = "auto",
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    checkpoint: Path | None = None,
) -> Landscape:
    """Find the minima, saddles and maxima that a safeguarded Newton method reaches from `starts`.

    The table also compares the alternating sum of the indices with the Euler characteristic. If
    they differ, points are missing. Agreement is no proof, since two omissions can cancel.

    Args:
        cost: As for `minimize`.
        starts: As for `multistart`.
        args: As for `minimize`.
        symmetry: As for `map_basins`.
        tolerance: As for `map_basins`.
        method: Refused: it needs one that saddles and maxima attract.
        terms: Refused: it needs a smooth cost.
        constrained: As for `minimize`.
        rtol: As for `minimize`.
        atol: As for `minimize`, or one number for each start.
        max_steps: The most steps from each start.
        max_evaluations: The most evaluations from each start.
        max_time: The most seconds for the solves; the grouping comes after it.
        callback: Refused: it is for `multistart` and `map_basins`.
        has_aux: As for `minimize`.
        history: As for `minimize`.
        progress: Whether to show a progress bar.
        jit: As for `minimize`.
        batch_size: As for `multistart`.
        mesh: As for `multistart`.
        checkpoint: As for `multistart`.

    Returns:
        A `Landscape`.

    Example:
        >>> starts = sx.random_point(jax.random.key(0), (20, 3))
        >>> cost = lambda u: jnp.array([1.0, 2, 3]) @ u**2
        >>> print(*sx.critical_points(cost, starts, symmetry="signs").kinds)
        minimum saddle maximum
    """
    refuse("critical_points", terms, callback)
    if method is not None:
        raise TypeError(
            "critical_points takes no method: it needs one that saddles and maxima attract. "
            "To find where a descent ends, use stiefax.map_basins."
        )
    controls = Controls(jit, max_time, callback, progress, batch_size, mesh, checkpoint)
    options = Options(GaussNewton(), terms, rtol, atol, max_steps, max_evaluations, history)
    with job_of(cost, starts, args, constrained, has_aux, options, controls) as job:
        space, landscape = job.task.space, solve_and_group(job, symmetry, tolerance)
    landscape = dataclasses.replace(landscape, result=_with_traps_named(landscape.result))
    degenerate = (landscape.nullity != orbit_dimension(space, symmetry)).any()
    if degenerate or landscape.partial or not len(landscape):
        return landscape
    expected = euler_characteristic(space, symmetry)
    return dataclasses.replace(landscape, euler_characteristic=expected)


def _with_traps_named(result: Result) -> Result:
    """Explain the starts that ended with a gradient which is more than rounding."""
    status, values = np.asarray(result.status), np.asarray(result.value)
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    is_large = np.asarray(result.grad_norm) > 100 * np.finfo(values.dtype).eps * size
    trapped = np.isin(status, [Status.STALLED, Status.MAX_STEPS]) & is_large
    causes = np.where(trapped, np.int32(Cause.NO_ZERO), result.cause)  # type: ignore[arg-type]
    return dataclasses.replace(result, cause=jnp.asarray(causes))
