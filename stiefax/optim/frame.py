"""A stack of constrained weights during a training step."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._types import PyTree
from ..geometry import stiefel
from ..geometry.linalg import adjoint, epsilon, gram, matmul, scale, squared_norms
from ..geometry.polar import repair
from ..geometry.retractions import Retraction
from ..geometry.stiefel import Resolved
from ..geometry.vectors import scrambled
from .rounding import checksum, round_at_random
from .weights import Group

_PROBES = 8  # vectors on which UᴴU − I is sampled when it has many more columns
_RESTORING = 8  # times a step's own noise, which keeps the error near that of one rounding
_DRIFT = 10  # the ‖UᴴU − I‖/√p, in units of ε, at which U is made orthonormal again

Moment: TypeAlias = PyTree  # an array, or None if the rule keeps no such moment


class Frame(NamedTuple):
    """Tall matrices, and for each an estimate of ‖UᴴU − I‖²/p."""

    point: Array
    error: Array
    defect: Array | None = None  # UᴴU − I itself, if it was formed

    @staticmethod
    def at(U: Array) -> "Frame":
        p = U.shape[-1]
        if p <= 4 * _PROBES:
            defect = stiefel.defect(U)
            return Frame(U, squared_norms(defect) / p, defect)
        probes = scrambled(jnp.zeros((p, _PROBES), U.dtype), 0)
        probes = jnp.broadcast_to(probes, (*U.shape[:-2], p, _PROBES))
        residual = gram(matmul(U, probes), U) - adjoint(probes)
        return Frame(U, squared_norms(residual) / squared_norms(probes))

    @property
    def is_near(self) -> Array:
        """Whether each matrix is so near the manifold that it has a tangent space."""
        return self.error < 0.01

    def resolve(self, vector: Array) -> Resolved:
        """Return the parts of a vector, or zeros if the point is far from the manifold."""
        parts = stiefel.resolve(self.point, vector)
        return jax.tree.map(lambda x: jnp.where(self.is_near, x, 0), parts)


class Proposal(NamedTuple):
    """What a rule asks for: a step along length·Z, and the moments to keep."""

    along: Resolved
    length: Array | float
    mu: Moment = None  # if this is `along.Z` itself, the step carries it at no cost
    nu: Moment = None


# Maps a frame, a gradient, mu and nu to a proposal. Numbers for each matrix have two trailing axes.
Rule = Callable[[Frame, Array, Moment, Moment], Proposal]


def step(
    group: Group, retraction: Retraction, rule: Rule, convert: Callable, seed: Array, arrays: tuple
) -> tuple[list, Moment, Moment]:
    """Move a group, from a list each of its weights, vectors, mu and nu.

    `convert(metric, U, V, vector)` takes a folded vector at the user's U to the orthonormal V.
    Returns the lists of updates, mu and nu.
    """
    leaf, (weights, vectors, mus, nus) = group.leaf, arrays
    users = list(map(leaf.fold, weights))
    points = group.each(lambda metric, U: metric.whiten(U), users)
    U = group.join(points)
    G = group.join(group.each(convert, users, points, map(leaf.fold, vectors)))
    mu = mus and group.join(list(map(leaf.fold, mus)))
    nu = nus and group.join(nus)[..., None, None]
    change, mu, nu, needed, linear, share = _move(
        retraction, rule, epsilon(leaf.dtype), U, G, mu, nu
    )
    change, mu = lax.cond(needed.any(), _repaired, lambda _, *x: x, U, change, mu)

    def displacements(change: Array) -> list:
        return group.each(
            lambda metric, *x: metric.displacement(*x), users, points, group.split(change)
        )

    changes = displacements(change)
    if leaf.dtype != leaf.packed_dtype:
        # Rounding at random adds noise in proportion to all that is changed. So a step far below
        # the spacing of the weights removes only its share of their distance from the manifold.
        W, whole = group.join(users), group.join(changes)
        alone = group.join(displacements(linear)) - group.join(displacements(0 * linear))
        moved = W + jnp.where(share < 1, alone + scale(share, whole - alone), whole)
        seed = seed.astype(jnp.uint32) * jnp.uint32(65537) + checksum(moved) + checksum(G)
        changes = group.split(round_at_random(moved, leaf.dtype, seed) - W)
    return (
        [leaf.unfold(x).astype(leaf.dtype) for x in changes],
        mus
        and [leaf.unfold(x).astype(old.dtype) for x, old in zip(group.split(mu), mus, strict=True)],
        nus and group.split(nu[..., 0, 0]),
    )


def _move(
    retraction: Retraction, rule: Rule, rounding: float, U: Array, G: Array, mu: Moment, nu: Moment
) -> tuple:
    """Return U₊ − U, the moments there, and whether U₊ must be made orthonormal again.

    Also return the step to first order, and its length over the `rounding` of the stored weights.
    """
    frame = Frame.at(U)
    along, length, mu, nu = rule(frame, G, mu, nu)
    length = jnp.broadcast_to(jnp.asarray(length).astype(frame.error.dtype), frame.error.shape)
    change, carried = retraction.advance(U, along.Z, along.A, length)
    if mu is not None:
        mu = carried if mu is along.Z else stiefel.tangent(U + change, mu)

    # Without a step, an error that the leaf's own rounding explains is left alone.
    # The rounding of Z grows with the normal part that was taken off it, so that counts too.
    squared_step = length**2 * (squared_norms(along.Z) + squared_norms(along.Sigma))
    from_rounding = max(4 * rounding, 8 * _DRIFT * epsilon(U.dtype))
    tolerated = jnp.where(squared_step == 0, from_rounding, _DRIFT * epsilon(U.dtype))
    needed = ~(frame.error <= tolerated**2)
    if frame.defect is not None:  # one Newton–Schulz step spares a long stack its frequent repairs
        is_slight = (frame.error < epsilon(U.dtype) ** 1.5) & (squared_step > 0)
        change -= matmul(U, jnp.where(is_slight, frame.defect / 2, 0))
        needed = jnp.where(is_slight, frame.error > (4 * tolerated) ** 2, needed)
    angle = lax.stop_gradient(jnp.abs(length) * jnp.sqrt(squared_norms(along.Z) / U.shape[-1]))
    share = jnp.where(frame.error <= from_rounding**2, _RESTORING * angle / rounding, 1)
    return change, mu, nu, needed | (squared_step > 4), scale(length, along.Z), share


def _repaired(U: Array, change: Array, mu: Moment) -> tuple[Array, Moment]:
    V = _projected(U + change, jnp.bool_(True), U)
    return V - U, None if mu is None else stiefel.tangent(V, mu)


def without_drift(U: Array) -> Array:
    """Make U orthonormal again, if it has measurably drifted."""
    return _projected(U, (Frame.at(U).error > (_DRIFT * epsilon(U.dtype)) ** 2).any(), U)


def _projected(X: Array, needed: Array, otherwise: Array) -> Array:
    """Make X orthonormal if that is `needed`, with `otherwise` for a rank-deficient matrix."""
    V = repair(X, needed)
    was_finite, is_finite = (jnp.isfinite(Y).all((-2, -1), keepdims=True) for Y in (X, V))
    return jnp.where(was_finite & ~is_finite, otherwise, V)
