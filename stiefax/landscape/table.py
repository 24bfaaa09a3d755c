"""The table of distinct critical points that many starts led to."""

import dataclasses
import math
import statistics
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._types import Indices, Point
from ..solvers.result import Result, Status, data_frame

if TYPE_CHECKING:
    import pandas

_ROWS_SHOWN = 60  # in print, as pandas has it
_COLUMNS = "values", "index", "nullity", "kinds", "counts", "continuous", "undecided", "blurred"
_CUT_OFF = Status.MAX_STEPS, Status.MAX_EVALUATIONS, Status.MAX_TIME, Status.STOPPED

FAMILY_ADVICE = (
    "Some end points form a continuous family, which is listed once. If a symmetry of the cost is "
    'the cause, name it: symmetry="subspace", "signs" (for complex phases) or a function.'
)


def percent(share: float) -> str:
    """Write a share with one decimal, or with as many as show two digits of a small one."""
    if share < 1e-15:
        return "0%"
    return f"{share:.{1 if share >= 0.01 else 1 - math.floor(math.log10(100 * share))}%}"


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Landscape:
    """Distinct critical points, by rising value. It prints as a table.

    Attributes:
        points: The most accurate end point of each, stacked along a leading axis.
        values: The cost at each.
        index: The Morse index of each.
        nullity: The number of flat directions at each.
        kinds: `"minimum"`, `"saddle"` or `"maximum"` for each. It is `"not critical"` where a
            method without a second-order check stopped at a point that `check_critical` refuses.
        counts: The number of starts that ended at each.
        continuous: True for an entry that stands for a continuous family of end points.
        labels: For each start, the entry it ended at, or −1 if it did not converge.
        partial: Whether `index` and `nullity` are lower bounds: see `Classification`.
        euler_characteristic: From `critical_points`, what `alternating_sum` must be if nothing is
            missing. It is `None` where the test does not apply: with free leaves, a symmetry
            given as a function, partial counts or a degenerate critical point.
        result: The `Result` of all the solves.
        undecided: True for an entry with a flat direction that neither the symmetry nor a family
            explains. Second derivatives cannot tell its kind.
        blurred: True for an entry that the accuracy of the end points may have merged with another
            attractor, or parted from itself.
        tolerance: The relative distance within which end points counted as one.

    Example:
        >>> cost = lambda u: jnp.sum(u**4)
        >>> starts = sx.random_point(jax.random.key(0), (20, 2, 1))
        >>> print(sx.map_basins(cost, starts).values.round(4))
        [0.5 0.5 0.5 0.5]
    """

    points: Point
    values: np.ndarray
    index: np.ndarray
    nullity: np.ndarray
    kinds: np.ndarray
    counts: np.ndarray
    continuous: np.ndarray
    labels: np.ndarray
    partial: bool
    euler_characteristic: int | None
    result: Result
    undecided: np.ndarray = None  # type: ignore[assignment]
    blurred: np.ndarray = None  # type: ignore[assignment]
    tolerance: float | None = None

    def __post_init__(self) -> None:
        for name in "undecided", "blurred":
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.zeros(len(self), bool))

    def __setstate__(self, state: dict) -> None:
        """Open a pickle, which in format 1 lacks the last three attributes."""
        self.__dict__.update(state)
        self.__post_init__()

    def __getitem__(self, which: int | slice | Indices) -> "Landscape":
        """Return a table of some entries. The starts that ended elsewhere get the label −1."""
        rows = np.atleast_1d(np.arange(len(self))[which])
        places = np.full(len(self) + 1, -1)
        places[rows] = np.arange(len(rows))
        return dataclasses.replace(
            self,
            points=jax.tree.map(lambda x: jax.device_put(np.asarray(x)[rows]), self.points),
            labels=places[self.labels],
            euler_characteristic=None,
            **{name: getattr(self, name)[rows] for name in _COLUMNS},
        )

    @property
    def _arrivals(self) -> int:
        """The starts that converged. Where the others would have ended is not known."""
        return int(np.sum(np.asarray(self.result.converged)))

    @property
    def unseen(self) -> float:
        """The chance that one more start finds a new entry, by Good and Turing's estimate."""
        return float(np.sum(self.counts == 1) / self._arrivals) if self._arrivals else 1.0

    @property
    def fractions(self) -> np.ndarray:
        """The share of the starts that converged that ended at each entry."""
        return self.counts / max(self._arrivals, 1)

    @property
    def intervals(self) -> np.ndarray:
        """The 95% Wilson confidence interval of each share, as rows (low, high)."""
        share, z = self.fractions, statistics.NormalDist().inv_cdf(0.975)
        weight = z**2 / max(self._arrivals, 1)
        half = np.sqrt(weight * share * (1 - share) + weight**2 / 4)
        bounds = np.stack([share + weight / 2 - half, share + weight / 2 + half], axis=1)
        return np.clip(bounds / (1 + weight), 0, 1)

    @property
    def alternating_sum(self) -> int:
        """The sum of (−1)^index over the entries."""
        return int(np.sum(1 - 2 * (self.index % 2)))

    def to_pandas(self) -> "pandas.DataFrame":
        """Return a row for each entry. `low` and `high` are the ends of its share's interval."""
        columns = {"value": self.values, "kind": self.kinds, "count": self.counts}
        columns |= {"fraction": self.fractions, "low": self.intervals[:, 0]}
        columns |= {"high": self.intervals[:, 1]}
        names = "index", "nullity", "continuous", "undecided", "blurred"
        return data_frame(columns | {name: getattr(self, name) for name in names}, "entry")

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        lines = [
            f"{len(self)} distinct from {self.labels.size} starts of {self.result.method}",
            f"{'':>4} {'value':>15}  {'kind':8} index nullity {'starts':>8}   share (95% interval)",
        ]
        shares, intervals = self.fractions, self.intervals
        marks = {
            "continuous family": self.continuous,
            "undecided at second order": self.undecided,
            "blurred": self.blurred,
        }
        shown = len(self) if len(self) <= _ROWS_SHOWN else _ROWS_SHOWN // 2
        for i in range(shown):
            lines.append(
                f"{i:>4} {self.values[i]:>15.8g}  {self.kinds[i]:8} {self.index[i]:>5} "
                f"{self.nullity[i]:>7} {self.counts[i]:>8}  {percent(shares[i]):>6} "
                f"({percent(intervals[i, 0])} to {percent(intervals[i, 1])})"
                + "".join(f"  {mark}" for mark, where in marks.items() if where[i])
            )
        if len(self) > shown:
            lines.append(f"... and {len(self) - shown} more, up to {self.values.max():.8g}")
        return "\n".join(lines + self._notes())

    def _notes(self) -> list[str]:
        notes = []
        if len(self) > 10:
            pairs = zip(*np.unique(self.index, return_counts=True), strict=True)
            notes.append("Entries by index: " + ", ".join(f"{index}: {n}" for index, n in pairs))
        if len(self):
            bound = percent(1 - 0.05 ** (1 / max(self._arrivals, 1)))  # at a confidence of 95%
            chance = f"about {percent(self.unseen)}" if self.unseen else f"below {bound}"
            notes.append(f"The chance that one more start finds an unseen entry is {chance}.")
        if self.continuous.any():
            notes.append(FAMILY_ADVICE)
        if self.blurred.any():
            notes.append(
                f"{self.blurred.sum()} marked blurred: at the accuracy of these end points, in "
                f"{self.values.dtype}, attractors within {self.tolerance:.1g} of each other cannot "
                "be told apart. Use float64 or a smaller rtol, or set tolerance=."
            )
        if lost := np.size(self.result.status) - self._arrivals:
            notes += [
                f"{lost} starts did not converge and have the label -1. The shares and that chance "
                f"count only the other {self._arrivals}.",
                self.result.message,
            ]
        if len(self) and np.isin(self.result.status, _CUT_OFF).any():
            notes.append(
                "A limit has cut off the slow starts, so the shares may be biased towards the "
                "entries that are reached soonest."
            )
        if self.partial:
            notes.append("Index and nullity are partial: they count extreme eigenvalues only.")
        if self.euler_characteristic is not None:
            agree = self.alternating_sum == self.euler_characteristic
            notes.append(
                f"Alternating sum of the indices: {self.alternating_sum}; Euler characteristic: "
                f"{self.euler_characteristic}. "
                + (
                    "They agree, as they must if nothing is missing."
                    if agree
                    else "They differ, so critical points are missing: use more starts."
                )
            )
        return notes
