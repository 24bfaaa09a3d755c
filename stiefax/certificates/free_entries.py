"""Minimise a quadratic over the free entries, with one held fixed for each of their symmetries."""

import numpy as np
from scipy import sparse

from ..sparse.factorisation import Factor
from .quadratic import MARGIN, NoBound, Quadratic

_FLAT = 200  # roundings of the diagonal, within which a curvature may be zero
_REFINEMENTS = 3  # of a minimiser. Each gains a factor of at least that number


class FreeEntries:
    """Its vectors hold the free entries alone. `held` has the places of the fixed ones."""

    def __init__(self, quadratic: Quadratic, epsilon: float) -> None:
        self.quadratic, self.held, self.factor = quadratic, np.zeros(0, int), None
        free, diagonal = quadratic.free, quadratic.free_diagonal
        if not free.size:
            return
        self.block = sparse.csr_array(quadratic.free_rows[:, free])
        # A pivot that grows with a tiny shift of the diagonal consists of nothing else.
        shifts = np.where(diagonal > 0, _FLAT * epsilon * diagonal, np.finfo(float).tiny)
        once, more = (Factor(self.block + sparse.diags_array(k * shifts)) for k in (1, 4))
        if not (once.is_definite and more.is_definite):
            raise NoBound(
                "The cost curves downwards along the free leaves, so it can fall without end."
            )
        is_flat = more.pivots > 2 * once.pivots
        self.held = np.flatnonzero(is_flat)
        self.factor = None if is_flat.all() else Factor(self.block, np.flatnonzero(~is_flat))
        is_regular = self.factor is None or self.factor.is_definite
        if not is_regular or (self.held.size and not self._are_symmetries(epsilon)):
            raise NoBound(
                "Not decided: a direction of the free leaves has a slope, and a curvature within "
                "rounding. The cost falls without end there, or is too ill-conditioned: centre "
                "and scale the data."
            )

    def solve(self, target: np.ndarray) -> np.ndarray:
        return np.zeros_like(target) if self.factor is None else self.factor.solve(target)

    def minimiser(self, x: np.ndarray) -> np.ndarray:
        """Return the whole point with the best free entries."""
        x, free = x.copy(), self.quadratic.free
        for _ in range(_REFINEMENTS if free.size else 0):
            x[free] -= self.solve(self.quadratic.evaluate(x)[1][free] / 2)
        return x

    def _are_symmetries(self, epsilon: float) -> bool:
        """Tell whether the slope along each flat direction is within its measured rounding.

        The slope falls only with the root of the curvature, so it shows a direction that is merely
        soft. At a generic point it also shows one that is coupled to the constrained entries.
        """

        def slopes(x: np.ndarray) -> np.ndarray:
            gradient = self.quadratic.evaluate(x)[1][self.quadratic.free]
            return (gradient - self.block @ self.solve(gradient))[self.held]

        x = self.minimiser(self.quadratic.generic_points[0])
        found = slopes(x)
        others = np.array(list(map(slopes, self.quadratic.around(x, MARGIN * epsilon))))
        return bool((abs(found) <= MARGIN * abs(others - found).max(0)).all())
