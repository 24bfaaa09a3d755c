"""The table of distinct critical points that many starts led to."""

import dataclasses
import statistics
from typing import Any

import numpy as np

from ..solvers.result import Result

_ROWS_SHOWN = 60

FAMILY_ADVICE = (
    "Some end points form a continuous family, which is listed once. If a symmetry of the cost is "
    'the cause, name it: symmetry="subspace", "signs" (for complex phases) or a function.'
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Landscape:
    """Distinct critical points, by rising value. It prints as a table.

    Attributes:
        points: The most accurate end point of each, stacked along a leading axis.
        values: The cost at each.
        index: The Morse index of each.
        nullity: The number of flat directions at each.
        kinds: `"minimum"`, `"saddle"` or `"maximum"` for each.
        counts: The number of starts that ended at each.
        continuous: True for an entry that stands for a continuous family of end points.
        labels: For each start, the entry it ended at, or −1 if it did not converge.
        partial: Whether `index` and `nullity` are lower bounds: see `Classification`.
        euler_characteristic: From `critical_points`, what `alternating_sum` must be if nothing is
            missing. It is `None` where the test does not apply: with free leaves, a symmetry
            given as a function, partial counts or a degenerate critical point.
        result: The `Result` of all the solves.
    """

    points: Any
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

    @property
    def fractions(self) -> np.ndarray:
        """The share of all starts that ended at each entry."""
        return self.counts / self.labels.size

    @property
    def intervals(self) -> np.ndarray:
        """The 95% Wilson confidence interval of each share, as rows (low, high)."""
        share, z = self.fractions, statistics.NormalDist().inv_cdf(0.975)
        weight = z**2 / self.labels.size
        half = np.sqrt(weight * share * (1 - share) + weight**2 / 4)
        bounds = np.stack([share + weight / 2 - half, share + weight / 2 + half], axis=1)
        return np.clip(bounds / (1 + weight), 0, 1)

    @property
    def alternating_sum(self) -> int:
        """The sum of (−1)^index over the entries."""
        return int(np.sum(1 - 2 * (self.index % 2)))

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        lines = [
            f"{len(self)} distinct from {self.labels.size} starts of {self.result.method}",
            f"{'':>4} {'value':>15}  {'kind':8} index nullity {'starts':>8}   share (95% interval)",
        ]
        shares, intervals = self.fractions, self.intervals
        for i in range(min(len(self), _ROWS_SHOWN)):
            lines.append(
                f"{i:>4} {self.values[i]:>15.8g}  {self.kinds[i]:8} {self.index[i]:>5} "
                f"{self.nullity[i]:>7} {self.counts[i]:>8}  {shares[i]:>6.1%} "
                f"({intervals[i, 0]:.1%} to {intervals[i, 1]:.1%})"
                + "  continuous family"
                * bool(self.continuous[i])
            )
        if len(self) > _ROWS_SHOWN:
            lines.append(f"... and {len(self) - _ROWS_SHOWN} more")
        return "\n".join(lines + self._notes())

    def _notes(self) -> list[str]:
        notes = [FAMILY_ADVICE] if self.continuous.any() else []
        if lost := int(np.sum(self.labels < 0)):
            notes += [f"{lost} starts did not converge and have the label -1.", self.result.message]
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
