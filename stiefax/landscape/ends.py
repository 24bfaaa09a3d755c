"""From the end points of many solves to distinct critical points."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .. import _arrays as xp
from .._types import Jit
from ..geometry.space import Space
from ..geometry.vectors import add_scaled
from ..objectives.external import ExternalCost
from ..objectives.outer import OuterMethod
from ..objectives.precision import with_measured_precision
from ..solvers.result import Result
from ..tracing.compiling import run_compiled
from ..tracing.host import run_soonest
from .criticality import criticality
from .curvature import NUDGE, Inspection, inspect, inspection_share, second_order_kind
from .grouping import gather, least_of_each, split_at_gaps
from .spectrum import is_partial
from .symmetry import Sketcher, Symmetry
from .table import Landscape

_SAMPLE = 8  # end points examined in place of a larger set
_SMALL = 64  # entries of a point, up to which that many are inspected in one call
_AFFORDABLE = 10**7  # entries of the Hessians at all ends
_WIDEST = 0.05  # tolerance that is guessed


class Ends:
    """The end points of the solves that converged. Methods take their positions among these."""

    def __init__(
        self,
        outer: OuterMethod,
        result: Result,
        symmetry: Symmetry,
        tolerance: float | None,
        jit: Jit,
    ) -> None:
        self.result, self.jit, self.symmetry, self.given = result, jit, symmetry, tolerance
        self.rows = np.flatnonzero(result.converged)
        keep = slice(None) if self.rows.size == result.status.size else self.rows
        self.values = np.asarray(result.value)[keep]
        self.grad_norms = np.asarray(result.grad_norm)[keep]
        self.arrays = [np.asarray(x)[keep] for x in jax.tree.leaves(result.point)]
        self.duals = [np.asarray(x)[keep] for x in jax.tree.leaves(result.duals)]
        cost = outer.cost
        if self.rows.size:
            cost = with_measured_precision(cost, [x[0] for x in self.arrays])
        self.outer = dataclasses.replace(outer, cost=cost)
        self.least = self.guess = 1e-4 if cost.is_double else 1e-3  # tolerances

    def inspect(self, which: np.ndarray) -> Inspection:
        arrays, duals = jax.tree.map(lambda x: x[which], (self.arrays, self.duals))
        return inspect_all(self.outer, self.jit, arrays, duals)

    def table(self, retests: bool = False) -> Landscape:
        """Group the ends. It `retests` the entries if the solves tested their gradients alone."""
        space, labels = self.outer.cost.space, np.full(self.result.status.shape, -1)
        if not self.rows.size:
            none, points = np.zeros(0, int), space.structure.unflatten(jax.device_put(self.arrays))
            return Landscape(
                points,
                self.values,
                none,
                none,
                none.astype(str),
                none,
                none > 0,
                labels,
                False,
                None,
                self.result,
            )
        points = self.arrays
        self._measure()
        if self.guess > self.least and self.rows.size * (space.entries**2 + 2000) <= _AFFORDABLE:
            # Newton's step makes the ends far more accurate, and so tells closer attractors apart.
            self.arrays = [x[:, 0] for x in self.inspect(np.arange(self.rows.size)).neighbours]
            self._measure()
        while True:  # an entry that the sample missed may be less accurate than all in it
            groups, continuous, blurred = self._group()
            chosen = least_of_each(groups, self.grad_norms)
            inspection, guess = self.inspect(chosen), self.guess
            self.guess = max(guess, self._guess(chosen, inspection))
            if self.given or guess >= _WIDEST or self.guess < 1.5 * guess:
                break
        self.guess, labels[self.rows] = guess, groups
        classification = inspection.classification
        each = ([x[end] for x in points] for end in chosen)
        are_critical = [
            not retests or bool(criticality(self.outer.cost, x).is_critical) for x in each
        ]
        return Landscape(
            points=space.structure.unflatten(jax.device_put([x[chosen] for x in points])),
            values=self.values[chosen],
            index=np.asarray(classification.index),
            nullity=np.asarray(classification.nullity),
            kinds=np.where(are_critical, second_order_kind(classification), "not critical"),
            counts=np.bincount(groups),
            continuous=continuous,
            labels=labels,
            partial=is_partial(space),
            euler_characteristic=None,
            result=self.result,
            undecided=(classification.nullity > inspection.flat)
            | (self._drifts(chosen, inspection) & ~continuous),
            blurred=blurred,
            tolerance=self.tolerance,
        )

    def _measure(self) -> None:
        """Sketch the ends, and find how far two at one critical point may differ."""
        space = self.outer.cost.space
        worst = np.argmax(self.grad_norms)
        sample = np.append(_spread(np.argsort(self.values))[1:], worst)
        inspection = self.inspect(sample)
        lengths = jax.tree.map(lambda x: x[0], inspection.lengths)
        self.sketch = Sketcher(space, self.symmetry, lengths, self.rows.size)
        self.sketches = self.sketch(self.arrays)
        if not np.isfinite(self.sketches).all():
            raise ValueError("The symmetry function returns NaN or infinity at an end point.")
        self.size = float(np.einsum("ij,ij->i", self.sketches, self.sketches).max() ** 0.5)
        if callable(self.symmetry):  # it may vanish at the ends, so see how large it is elsewhere
            away = run_compiled(_step_away, space, [x[0] for x in self.arrays])
            elsewhere = np.linalg.norm(self.sketch([np.asarray(x)[None] for x in away]))
            self.size = max(self.size, float(np.nan_to_num(elsewhere)))

        self.guess = max(self._guess(sample, inspection), self.least)
        rounding = max(space.epsilon, float(np.finfo(self.values.dtype).eps))
        stiffest = np.nan_to_num(inspection.stiffest * inspection.size**2).max()
        self.value_error = 100 * rounding * (np.abs(self.values).max() + stiffest)
        # The gradient of a free leaf is in other units than the curvatures, and a kink has none.
        if space.free_leaves or self.duals:
            self.value_error += stiffest * self.tolerance**2
        else:
            gradient = float(self.grad_norms[worst])
            distance = np.fmax(
                gradient / inspection.softest, self.tolerance * inspection.size
            ).max()
            self.value_error += 10 * gradient * min(distance, _WIDEST * inspection.size.max())

    @property
    def tolerance(self) -> float:
        return float(self.given or min(self.guess, _WIDEST))

    def _guess(self, ends: np.ndarray, inspection: Inspection) -> float:
        """Return a tolerance from how far Newton's step moves the invariants of these ends."""
        moves = self.sketch([x[:, 0] for x in inspection.neighbours]) - self.sketches[ends]
        errors = np.nan_to_num(np.linalg.norm(moves, axis=1)) / (self.size or 1)
        return float(
            np.max(errors * np.where(inspection.classification.nullity > inspection.flat, 20, 5))
        )

    def _group(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the group of each end, by rising value, and which are families or blurred."""
        radius, levels = self.tolerance * self.size, np.zeros(self.rows.size, int)
        if not self.given:
            levels = split_at_gaps(levels, self.values, self.value_error)
        groups = gather(levels, self.sketches, self.grad_norms, radius)
        chosen = least_of_each(groups, self.grad_norms)
        levels, members = levels[chosen], np.bincount(groups)
        wider = gather(levels, self.sketches[chosen], self.grad_norms[chosen], 3 * radius)
        crowded = np.bincount(wider)[wider] > 1

        # Ends repeat at an isolated point. Along a family they lie alone, or side by side.
        scattered = np.bincount(levels, crowded | (members == 1)) > np.bincount(levels) / 2
        continuous, target = np.zeros(len(chosen), bool), np.arange(len(chosen))
        bounds = np.searchsorted(levels, np.arange(len(scattered) + 1))
        for level in np.flatnonzero(scattered & (np.diff(bounds) > 1)):
            entries = np.arange(bounds[level], bounds[level + 1])
            for family in self._families(chosen[entries]):
                target[entries[family]], continuous[entries[family]] = (
                    entries[family][0],
                    family.sum() > 1,
                )

        offsets = np.abs(self.values - self.values[chosen][groups])
        mixed = np.bincount(groups, offsets > self.value_error / 10) > 0
        blurred = (crowded | mixed | (self.guess > 4 * _WIDEST)) & ~continuous & (not self.given)
        kept = np.unique(target)
        kept = kept[np.argsort(self.values[chosen[kept]], kind="stable")]
        places = np.empty_like(target)
        places[kept] = np.arange(len(kept))
        return places[target][groups], continuous[kept], blurred[kept]

    def _families(self, ends: np.ndarray) -> list[np.ndarray]:
        """Return masks of the ends at one value that are alike and can drift into each other."""

        def signatures(ends: np.ndarray) -> np.ndarray:
            inspection = self.inspect(ends)
            return np.stack(
                [inspection.classification.index, inspection.flat, self._drifts(ends, inspection)],
                axis=1,
            )

        found = signatures(_spread(ends))
        alike = (found == found[0]).all()
        found = np.broadcast_to(found[0], (len(ends), 3)) if alike else signatures(ends)
        masks = [(found == kind).all(axis=1) for kind in np.unique(found, axis=0) if kind[2]]
        return [mask for mask in masks if mask.all() or mask.sum() > 2]  # two may be inaccurate

    def _drifts(self, ends: np.ndarray, inspection: Inspection) -> np.ndarray:
        """Tell whether a flat direction changes the invariant, so that the symmetry misses it."""
        if not inspection.flat.any():
            return np.zeros(len(ends), bool)
        change = self.sketch([x[:, 1] for x in inspection.neighbours]) - self.sketches[ends]
        return (inspection.flat > 0) & (
            np.linalg.norm(change, axis=1) > 0.05 * NUDGE * self.size / inspection.size
        )


def inspect_all(
    outer: OuterMethod, jit: Jit, arrays: list[np.ndarray], duals: Sequence[np.ndarray] = ()
) -> Inspection:
    """Inspect points that are stacked along a leading axis."""
    space, count = outer.cost.space, len(arrays[0])
    width, share = _SAMPLE if space.entries <= _SMALL else 1, inspection_share(space)
    if is_partial(space) or (isinstance(jit, str) and count * share >= 1):
        jit = True
    if isinstance(jit, str) and isinstance(outer.cost, ExternalCost):
        jit = False
    chunks = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    parts = [
        run_soonest(
            _inspect_each,
            outer,
            [x[rows] for x in arrays],
            [y[rows] for y in duals],
            share=width * share,
            jit=jit,
        )
        for rows in chunks
    ]
    return jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)


def _inspect_each(outer: OuterMethod, arrays: list, duals: list) -> Inspection:
    def one(arrays: list, duals: list) -> Inspection:
        return inspect(outer.smoothed_at(outer.cost.space.pack(arrays), duals), arrays, None, True)

    return xp.map_rows(lambda end: one(*end), (arrays, duals), like=arrays[0])


def _spread(items: np.ndarray) -> np.ndarray:
    """Return a few items, evenly spaced."""
    return items[np.unique(np.linspace(0, len(items) - 1, _SAMPLE).astype(int))]


def _step_away(space: Space, arrays: list) -> list:
    point = space.pack(arrays)
    return jax.tree.leaves(
        space.unpack(space.project(add_scaled(point, 1, space.generic_tangent(point))))
    )
