"""The search for the saddles between minima, outwards from those that are known."""

import contextlib
import dataclasses
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jax.sharding import Mesh

from .._types import Args, Cost, Jit, Mask, Point, Scalar
from .._values import check_count, warn
from ..execution.controls import Controls
from ..execution.multistart import Job, job_of
from ..execution.progress import open_bar
from ..geometry.linalg import ratio
from ..geometry.space import Lengths, Space
from ..geometry.vectors import add_scaled
from ..methods.base import Method
from ..methods.gradient_flow import GradientFlow
from ..methods.saddle_search import SaddleSearch
from ..objectives.entry import takes_cost
from ..solvers.joining import concatenate
from ..solvers.result import Result
from ..solvers.settings import Options
from ..solvers.task import Task
from ..terms.kinds import Term
from ..tracing.compiling import run_compiled
from .basins import check_grouping, refuse
from .ends import Ends, inspect_all
from .network import Network
from .symmetry import Symmetry
from .table import FAMILY_ADVICE, Landscape

if TYPE_CHECKING:
    from tqdm import tqdm

_PLANNED = 512  # starts; one plan for all rounds, so that nothing is compiled twice
_SEARCHES = 48  # from each minimum in a round
_SEARCH_STEPS = 80  # of a search; a new start is a better use of any more
_EMPTY_ROUNDS = 2  # rounds that find no new saddle, after which a minimum is left alone
_DISTANCES = 0.2, 1.5  # the range of the displacements from a minimum, as tangents of the angle


@takes_cost
def transitions(
    cost: Cost,
    starts: Point,
    args: Args = (),
    *,
    symmetry: Symmetry = None,
    tolerance: float | None = None,
    max_searches: int = 100_000,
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
) -> Network:
    """Find the minima, the saddles of index 1 between them, and which saddle joins which.

    It descends from `starts`, and searches for saddles from them and from around each minimum.
    From both sides of a saddle it follows the gradient flow, and searches on from any new minimum.
    It ends when two rounds from each have found nothing new, which is no proof that all are known.

    Args:
        cost: As for `minimize`.
        starts: As for `multistart`.
        args: As for `minimize`.
        symmetry: As for `map_basins`. A saddle between two copies of a minimum joins it to itself.
        tolerance: As for `map_basins`.
        max_searches: The most searches for a saddle. The lowest minima are served first.
        method: For the first descent only.
        terms: Refused: it needs a smooth cost.
        constrained: As for `minimize`.
        rtol: As for `minimize`.
        atol: As for `minimize`.
        max_steps: The most steps from each start.
        max_evaluations: The most evaluations from each start.
        max_time: The seconds after which no further search begins.
        callback: Refused: it is for `multistart` and `map_basins`.
        has_aux: As for `minimize`.
        history: Refused, since it makes starts of its own.
        progress: Whether to show a progress bar.
        jit: As for `minimize`.
        batch_size: As for `multistart`.
        mesh: As for `multistart`.

    Returns:
        A `Network`.

    Example:
        >>> starts = sx.random_point(jax.random.key(0), (4, 3))
        >>> network = sx.transitions(lambda u: -jnp.sum(u**4), starts, symmetry="signs")
        >>> print(len(network.minima), f"{network.barrier(0, 1):.3f}")
        3 0.500
    """
    refuse("transitions", terms, callback)
    check_count("max_searches", max_searches, 1)
    controls = Controls(jit, max_time, callback, progress, batch_size, mesh)
    options = Options(method, terms, rtol, atol, max_steps, max_evaluations, history)
    with job_of(cost, starts, args, constrained, has_aux, options, controls) as job:
        check_grouping(job, symmetry, tolerance)
        if np.ndim(atol) or history:
            raise TypeError(
                "transitions makes starts of its own, so it takes one atol and no history."
            )
        bar = open_bar(desc="transitions", unit=" searches") if progress else None
        with contextlib.nullcontext() if bar is None else bar:
            search = _NetworkSearch(job, symmetry, tolerance)
            network = search.run(int(max_searches), bar)
    if network.minima.continuous.any():
        warn(FAMILY_ADVICE)
    return network


class _NetworkSearch:
    """All solves so far. The tables are made anew in each round, so solves are known by number."""

    def __init__(self, job: Job, symmetry: Symmetry, tolerance: float | None) -> None:
        self.job, self.symmetry, self.tolerance = job, symmetry, tolerance
        self.outer, self.jit = job.task.outer, job.controls.jit
        self.space, self.rng = job.task.space, np.random.default_rng(0)
        self.first = job.run(_PLANNED, progress=False)
        self.evaluations = int(np.sum(np.asarray(self.first.evaluations)))
        self.descents = [self.first]
        self.searches: list[Result] = []
        self.sides: dict[int, int] = {}  # from a search to the first of its two descents

    def run(self, max_searches: int, bar: "tqdm | None") -> Network:
        minima, empty_rounds = self._table(self.descents, 0), np.zeros(0, int)
        starts = [np.asarray(x)[: min(max_searches // 2 + 1, 4096)] for x in self.job.starts]
        sources = np.zeros(0, int)
        while True:
            earlier = _count(self.searches)
            self.searches.append(self._solve(SaddleSearch(), starts, _SEARCH_STEPS))
            saddles = self._table(self.searches, 1)
            finders = _first_of_each(saddles)
            if (fresh := np.flatnonzero(finders >= earlier)).size:
                self._descend(saddles[fresh], finders[fresh])
                minima = self._table(self.descents, 0)
            if bar is not None:
                bar.set_postfix_str(f"{len(minima)} minima, {len(saddles)} saddles", refresh=False)
                bar.update(len(starts[0]))

            # A minimum is known by the first descent that reached it.
            empty_rounds = np.pad(empty_rounds, (0, minima.labels.size - empty_rounds.size))
            empty_rounds[np.unique(sources)] += 1
            if sources.size:
                empty_rounds[sources[finders[fresh] - earlier]] = 0
            names = _first_of_each(minima)
            active = np.flatnonzero(empty_rounds[names] < _EMPTY_ROUNDS)
            room = (max_searches - _count(self.searches)) // _SEARCHES
            if not active.size or room < 1 or time.perf_counter() > self.job.controls.deadline:
                return self._network(minima, saddles, exhausted=not active.size)
            each = np.repeat(
                active[:room],
                max(_SEARCHES, min(_PLANNED // len(active), room * _SEARCHES // len(active))),
            )
            starts, sources = self._displaced(minima, each), names[each]

    def _solve(self, method: Method | None, starts: list, max_steps: int | None = None) -> Result:
        job = self.job
        options = job.options._replace(method=method, max_steps=max_steps or job.options.max_steps)
        job = dataclasses.replace(job, task=Task.of(job.task.cost, options), starts=starts)
        result = job.run(_PLANNED, progress=False)
        self.evaluations += int(np.sum(np.asarray(result.evaluations)))
        return result

    def _table(self, results: list[Result], index: int) -> Landscape:
        joined = concatenate(dataclasses.replace(x, aux=None) for x in results)
        table = Ends(self.outer, joined, self.symmetry, self.tolerance, self.jit).table()
        return table[table.index == index]

    def _descend(self, saddles: Landscape, finders: np.ndarray) -> None:
        """Follow the flow down both sides. If it ends on a saddle, the default leaves that."""
        points = list(map(np.asarray, jax.tree.leaves(saddles.points)))
        inspection = inspect_all(self.outer, self.jit, points)
        flowed = self._solve(
            GradientFlow(), [x[:, 2:].reshape(-1, *x.shape[2:]) for x in inspection.neighbours]
        )
        self.sides.update(
            zip(finders.tolist(), _count(self.descents) + 2 * np.arange(len(finders)), strict=True)
        )
        self.descents.append(self._solve(None, jax.tree.leaves(flowed.point)))

    def _displaced(self, minima: Landscape, which: np.ndarray) -> list:
        """Return points at random angles from these minima."""
        parts, arrays = [], [np.asarray(x) for x in jax.tree.leaves(minima.points)]
        inspection = inspect_all(self.outer, self.jit, [x[:1] for x in arrays])
        lengths = jax.tree.map(lambda x: x[0], inspection.lengths)
        for first in range(0, len(which), _SEARCHES):
            points = [x[np.resize(which[first : first + _SEARCHES], _SEARCHES)] for x in arrays]
            noise = [
                self.rng.normal(size=x.shape) + 1j * self.rng.normal(size=x.shape) for x in points
            ]
            noise = [
                (z if np.iscomplexobj(x) else z.real).astype(x.dtype)
                for x, z in zip(points, noise, strict=True)
            ]
            distance = self.rng.uniform(*_DISTANCES, _SEARCHES).astype(self.space.dtype)
            parts.append(run_compiled(_displace, self.space, lengths, points, noise, distance))
        return [np.concatenate(x)[: len(which)] for x in zip(*parts, strict=True)]

    def _network(self, minima: Landscape, saddles: Landscape, exhausted: bool) -> Network:
        edges = np.full((len(saddles), 2), -1)
        for search, descent in self.sides.items():
            if saddles.labels[search] >= 0:
                edges[saddles.labels[search]] = minima.labels[descent : descent + 2]
        labels = minima.labels[: _count([self.first])]
        counts = np.bincount(labels[labels >= 0], minlength=len(minima))
        minima = dataclasses.replace(minima, labels=labels, counts=counts, result=self.first)
        return Network(minima, saddles, edges, self.evaluations, exhausted)


def _count(results: list[Result]) -> int:
    return sum(x.status.size for x in results)


def _first_of_each(table: Landscape) -> np.ndarray:
    """Return the first solve that ended at each entry."""
    entries, first = np.unique(table.labels, return_index=True)
    return first[entries >= 0]


def _displace(
    space: Space, lengths: Lengths, points: list, noise: list, distance: jax.Array
) -> list:
    def one(arrays: list, noise: list, distance: jax.Array) -> list:
        point = space.pack(arrays)
        direction = space.tangent(point, space.join(space.each(lambda _, X: X, noise)))
        moved = add_scaled(
            point, ratio(distance, space.norm(direction), 0), space.rescale(lengths, direction)
        )
        return jax.tree.leaves(space.unpack(space.project(moved)))

    return jax.vmap(one)(points, noise, distance)
