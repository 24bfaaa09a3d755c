"""From the end points of many solves to distinct critical points."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from .._values import is_traced, warn
from ..methods.objective import Objective
from ..methods.steepest_descent import SteepestDescent
from ..solvers.result import Result
from ..tracing.compiling import run_compiled
from . import grouping
from .curvature import Classification, classify_arrays, second_order_kind
from .multistart import solve_all
from .symmetry import check_symmetry, orbit_dimension, sketch
from .table import FAMILY_ADVICE, Landscape

_SAMPLE = 8  # end points examined to judge a larger set


def map_basins(
    cost: Callable, starts: Any, args: Any = (), *, symmetry: Any = None, **options: Any
) -> Landscape:
    """Descend from many starts, and group the end points into distinct attractors.

    Args:
        cost: As for `minimize`.
        starts: As for `multistart`. The shares estimate basin volumes if these are uniform.
        args: As for `minimize`.
        symmetry: Which end points count as the same: `None`, `"signs"` (columns up to sign or
            phase), `"subspace"`, or a continuous JAX function from a point to an invariant.
        **options: Those of `multistart`. The method defaults to the paper's, `SteepestDescent()`.
    """
    if options.get("method") is None:
        options["method"] = SteepestDescent()
    return survey(cost, starts, args, symmetry, options)[1]


def survey(
    cost: Callable, starts: Any, args: Any, symmetry: Any, options: dict
) -> tuple[Objective, Landscape]:
    """Solve from all starts and tabulate the end points."""
    check_symmetry(symmetry)
    task, result = solve_all(cost, starts, args, **options)
    objective = task.objective
    if is_traced(result):
        raise TypeError(
            "The number of distinct points is not known in advance, so this cannot run under jit "
            "or vmap. Call it directly, or use stiefax.multistart."
        )
    converged = np.flatnonzero(result.converged)
    ends = _Ends(objective, result, converged)
    labels = np.full(result.status.shape, -1)
    groups, continuous = ends.group(symmetry) if converged.size else (converged, np.zeros(0, bool))
    labels[converged] = groups
    chosen = grouping.least_of_each(groups, ends.grad_norms)
    nature = ends.classify(chosen)
    if continuous.any():
        warn(FAMILY_ADVICE)
    return objective, Landscape(
        points=objective.space.structure.unflatten(jax.device_put(ends.points(chosen))),
        values=ends.values[chosen],
        index=np.asarray(nature.index),
        nullity=np.asarray(nature.nullity),
        kinds=second_order_kind(nature),
        counts=np.bincount(groups, minlength=len(chosen)),
        continuous=continuous,
        labels=labels,
        partial=nature.partial,
        euler_characteristic=None,
        result=result,
    )


@dataclasses.dataclass
class _Ends:
    """The converged end points."""

    objective: Objective
    result: Result
    rows: np.ndarray

    def __post_init__(self) -> None:
        self.values = np.asarray(self.result.value)[self.rows]
        self.grad_norms = np.asarray(self.result.grad_norm)[self.rows]
        self._classified: dict[int, Classification] = {}

    def points(self, which: Any) -> list[np.ndarray]:
        return [np.asarray(x)[self.rows[which]] for x in jax.tree.leaves(self.result.point)]

    def classify(self, which: np.ndarray) -> Classification:
        for end in set(which.tolist()) - set(self._classified):
            nature = run_compiled(classify_arrays, self.objective, self.points(end), None)
            self._classified[end] = jax.tree.map(np.asarray, nature)
        if not which.size:
            none = np.zeros(0, int)
            return Classification(none, none, np.zeros((0, 0)), none > 0, False)  # type: ignore[arg-type]
        natures = [self._classified[end] for end in which.tolist()]
        return jax.tree.map(lambda *x: np.stack(x), *natures)

    def group(self, symmetry: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the group of each end, by rising value, and which groups are families."""
        space = self.objective.space
        error, value_error = self._accuracy()
        sketches, size = sketch(space, symmetry, self.points(slice(None)))
        if not np.isfinite(sketches).all():
            raise ValueError("The symmetry function returns NaN or infinity at an end point.")
        if callable(symmetry):  # it may vanish at the ends, so see how large it is elsewhere
            size = max(size, _size_elsewhere(self, symmetry))
        gap = error * size
        levels = grouping.split_at_gaps(np.zeros(self.rows.size, int), self.values, value_error)
        groups = grouping.refine(levels, sketches, gap)

        # Ends repeat at an isolated point, and are strewn along a family.
        chosen = grouping.least_of_each(groups, self.grad_norms)
        repeats = np.abs(sketches - sketches[chosen][groups]).max(axis=1) <= gap / 2
        repeats[chosen] = False
        strewn = np.bincount(levels, repeats) < np.bincount(levels) / 2
        strewn &= np.bincount(levels) > 1
        continuous = np.zeros(len(chosen), bool)
        target = np.arange(len(chosen))
        bounds = np.searchsorted(levels[chosen], np.arange(len(strewn) + 1))
        for level in np.flatnonzero(strewn):
            members = np.arange(bounds[level], bounds[level + 1])
            for family in self._families(chosen[members], orbit_dimension(space, symmetry)):
                target[members[family]], continuous[members[family]] = members[family][0], True
        kept, merged = np.unique(target, return_inverse=True)
        return merged[groups], continuous[kept]

    def _families(self, ends: np.ndarray, explained: int) -> list[np.ndarray]:
        """Return masks of the ends, all at one value, that share more flatness than `explained`."""

        def signatures(ends: np.ndarray) -> np.ndarray:
            nature = self.classify(ends)
            return np.stack([nature.index, nature.nullity], axis=1)

        found = signatures(_spread(ends))
        alike = (found == found[0]).all()
        found = np.broadcast_to(found[0], (len(ends), 2)) if alike else signatures(ends)
        kinds = np.unique(found, axis=0)
        return [(found == kind).all(axis=1) for kind in kinds if kind[1] > explained]

    def _accuracy(self) -> tuple[float, float]:
        """Return how far two ends at one critical point may differ, relatively and in value."""
        space = self.objective.space
        sample = _spread(np.argsort(self.values))
        nature = self.classify(sample)
        curvatures = np.sort(np.abs(np.nan_to_num(nature.eigenvalues)), axis=1)
        curved = np.arange(curvatures.shape[1]) >= np.asarray(nature.nullity)[:, None]
        softest = np.min(curvatures, where=curved, initial=np.inf)
        stiffest, gradient = curvatures.max(initial=0), float(self.grad_norms.max())
        rounding = max(space.epsilon, float(jax.numpy.finfo(self.values.dtype).eps))
        least = 1e-4 if rounding < 1e-10 else 3e-3
        error = float(np.clip(8 * gradient / softest, least, 0.05))
        terms = np.abs(self.values).max() + stiffest * sum(x.columns for x in space.leaves)
        return error, 100 * rounding * terms + 10 * gradient * error


def _spread(items: np.ndarray) -> np.ndarray:
    """Return a few items, evenly spaced."""
    return items[np.unique(np.linspace(0, len(items) - 1, _SAMPLE).astype(int))]


def _size_elsewhere(ends: _Ends, symmetry: Callable) -> float:
    space = ends.objective.space
    moved = run_compiled(_step_away, space, ends.points(0))
    return float(np.nan_to_num(sketch(space, symmetry, [np.asarray(x)[None] for x in moved])[1]))


def _step_away(space: Any, arrays: list) -> list:
    point = space.pack(arrays)
    away = space.project(tuple(map(lax.add, point, space.generic_tangent(point))))
    return jax.tree.leaves(space.unpack(away))
