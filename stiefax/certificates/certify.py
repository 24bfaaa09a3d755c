"""Prove that a point is a global minimum."""

import dataclasses
import math

import jax
import numpy as np

from .._types import Args, Cost, Mask, Point
from .._values import check_number
from ..tracing.compiling import is_direct
from .claim import Claim


@dataclasses.dataclass(frozen=True)
class Certificate:
    """What `certify` proved. It prints as a few sentences.

    Attributes:
        value: The cost at the point.
        lower_bound: No point of the manifold is below it. It may be −∞.
        gap: The value less the bound.
        is_global: Whether the gap is within `rtol` of the cost's scale, and small beside what
            separates the point from others.
        symmetries: How many directions of the free leaves were taken for symmetries of the cost.
        obstacle: What kept the question from being decided, and what to try. It is empty if the
            point is proved global, or if duality leaves a gap.

    Example:
        >>> print(f"{sx.certify(jnp.sum, jnp.eye(4, 1)).lower_bound:.4f}")
        -2.0000
    """

    value: float
    lower_bound: float
    gap: float
    is_global: bool
    symmetries: int = 0
    obstacle: str = ""

    def __repr__(self) -> str:
        found = f"the value is {self.value:.10g}, and " + (
            f"it is at most {self.gap:.4g} above the minimum."
            if self.gap < math.inf
            else "no lower bound was found."
        )
        if self.is_global:
            text = f"Proved global: {self.value:.10g} is within {self.gap:.2g} of the minimum."
        elif self.obstacle:
            text = f"Not proved: {found} {self.obstacle}"
        else:
            text = (
                f"Not proved: {found} The point may still be global, since duality can leave a "
                "gap. Try more starts with stiefax.multistart, or solve at a higher rank and round."
            )
        if self.symmetries:
            text += (
                f" Along {self.symmetries} of the free leaves' directions, slope and curvature are "
                "within rounding, so each was taken for a symmetry."
            )
        return text


def certify(
    cost: Cost, point: Point, args: Args = (), *, constrained: Mask = None, rtol: float = 1e-6
) -> Certificate:
    """Bound the global minimum of a cost of degree at most 2 from below, by Lagrangian duality.

    It searches for multipliers of UᴴU = I and of UUᴴ ⪯ I that make the Lagrangian convex. With the
    former alone this is the certificate of SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019) and
    of Burer and Monteiro's max-cut. The latter is from Anstreicher and Wolkowicz (2000). It works
    in float64 whatever the point is. It first checks that its quadratic gives the cost's own
    values, and lowers the bound by their measured rounding error.

    Args:
        cost: A JAX function that is a polynomial of degree at most 2 in the point.
        point: A point of the manifold. It need not be critical.
        args: As for `minimize`.
        constrained: As for `minimize`.
        rtol: The gap that counts as none, relative to the cost's scale. That is |value|, but at
            most how much the cost varies over the manifold.

    Returns:
        A `Certificate`.

    Raises:
        ValueError: If the degree is higher or unknown, the cost's values contradict its
            derivatives, or the point is not on the manifold.

    Example:
        >>> A = jnp.diag(jnp.arange(1.0, 6))
        >>> cost = lambda U: jnp.trace(U.T @ A @ U)
        >>> print(*(sx.certify(cost, jnp.eye(5, 2, k)).is_global for k in (0, -1)))
        True False
    """
    from .proof import prove  # it imports much of SciPy

    check_number("rtol", rtol, "a non-negative number", lambda x: x >= 0)
    if not is_direct((cost, point, args, rtol)):
        raise TypeError("certify gives its answer in words, so call it outside jit or vmap.")
    with np.errstate(all="ignore"):
        claim = Claim(cost, point, args, constrained)
        with jax.enable_x64(True):
            value, gap, *verdict = prove(claim, float(rtol))
    return Certificate(value, value - gap, gap, *verdict)  # type: ignore[arg-type]
