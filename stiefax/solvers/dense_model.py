"""Newton's model from the eigenvalues of the whole Hessian, for a point with few entries.

The gradient is split along the eigenvectors, and each part that is within its measured rounding
error is left out. Along a symmetry of the cost nothing is then left, unlike along a soft direction.
"""

import math

import jax
import numpy as np
from jax import Array

from .. import _arrays as xp
from ..geometry.linalg import hermitian, matvec, ratio, vecmat
from ..geometry.matrices import matrix_of, tangent_rows
from ..geometry.retractions import Polar
from ..geometry.space import Space
from ..geometry.vectors import Vector, flattened, scrambled, subtract, unflattened
from ..methods.line_search import Trial, take_step
from ..objectives.objective import Objective
from ..objectives.problem import Iterate
from ..objectives.scaling import ScaledPoint, default_rtol
from .model import Model, Prediction

_SWEEPS = 6  # of Ruiz's equilibration (2001), after the rough one that `ScaledPoint` has made
_SAMPLES = 4  # of the rounding error
_MARGIN = 4  # over the largest of those: rounding exceeds it in about one case of a thousand
_SPACING = 16  # of the samples, in ε: enough to change how every sum rounds
_MOST_HIDDEN = 300  # negligible decreases: with the margin, below a millionth of a float64 value
_MOST_CORRECTIONS = 30  # of a trial step. Each at least halves the gradient


class DenseModel(Model):
    """Its flat arrays are in coordinates in which each row of the Hessian has the size 1."""

    def __init__(self, local: ScaledPoint, resolution: xp.Number = 0.0) -> None:
        super().__init__(local, resolution)
        space, problem, point = self.space, local.problem, local.iterate.point
        together, is_free = _blocks(space)
        H = matrix_of(lambda z: local.hessian(space.tangent(point, z)), point, space)
        identity = xp.namespace(H).eye(len(H), dtype=H.dtype)
        # The normal part of the gradient cancels in H, and leaves its rounding error there.
        normal = abs(flattened(local.euclidean_gradient, H.dtype)) / problem.unit
        sizes = abs(H) + identity * xp.where(is_free, 0, normal)[None]
        self.scales = _equilibrating(sizes, together)
        H = self.scales[:, None] * H * self.scales[None]
        self.hessian, self.is_finite = hermitian(H), xp.isfinite(H).all()
        on_normals = identity - tangent_rows(space, point, identity)
        self.curvatures, self.vectors = xp.eigh(self.hessian + on_normals)
        self.curvature_error = abs(H - H.T).sum(0).max() + _MARGIN * problem.epsilon * _norm(H)
        self.magnitudes = xp.where(is_free, abs(flattened(point, H.dtype)), 1) / self.scales
        self.errors, self.value_error = self._rounding(is_free)

    @staticmethod
    def evaluations(objective: Objective) -> int:
        products = objective.space.real_entries * objective.product_calls
        return products + _SAMPLES * objective.gradient_calls

    def _slopes(self, gradient: Vector) -> Array:
        return vecmat(self.scales * flattened(gradient, self.space.dtype), self.vectors)

    def _coordinates(self, step: Vector) -> Array:
        return flattened(step, self.space.dtype) / self.scales

    def _step(self, weights: Array) -> Vector:
        """Return the tangent vector with these weights on the eigenvectors."""
        point = self.local.iterate.point
        step = unflattened(self.scales * matvec(self.vectors, weights), point)
        return self.space.tangent(point, step)

    def _rounding(self, is_free: np.ndarray) -> tuple[Array, Array]:
        """Measure the error of each slope, and of the value, at points that round otherwise."""
        problem, iterate = self.local.problem, self.local.iterate
        lengths = self.scales * (self.magnitudes + xp.where(is_free, xp.sqrt(self.value), 0))

        def nudged(seed: Array) -> Array:
            shift = unflattened(lengths * scrambled(lengths, seed), iterate.point)
            shift = self.space.tangent(iterate.point, shift)
            point = problem.nudge(iterate.point, 2 * _SPACING * problem.epsilon, shift)
            return flattened(point, lengths.dtype)

        def sample(index: Array, largest: tuple[Array, Array]) -> tuple[Array, Array]:
            point = unflattened(points[index], iterate.point)
            nearby, step = problem.evaluate(point, iterate)[0], subtract(point, iterate.point)
            y = self._coordinates(step)
            change = matvec(self.hessian, y)
            rise = problem.number(nearby.value - iterate.value) / problem.unit
            rise -= self.space.inner(iterate.gradient, step) + (y * change).sum() / 2
            found = self._slopes(subtract(nearby.gradient, iterate.gradient))
            errors = found - vecmat(change, self.vectors), rise
            return jax.tree.map(lambda a, b: xp.maximum(a, abs(xp.nan_to_num(b))), largest, errors)

        # In one loop XLA may form a point anew for each use, with other last bits each time.
        points = xp.map_rows(nudged, np.arange(1, _SAMPLES + 1, dtype=np.int32), like=lengths)
        nothing = xp.zeros_like(lengths), problem.number(0)
        of_slopes, of_value = xp.fori_loop(_SAMPLES, sample, nothing, like=lengths)
        return of_slopes, _MARGIN * (of_value + problem.epsilon * self.value)

    def predict(self, budget: Array, step_tolerance: Array) -> Prediction:
        space, problem, iterate = self.space, self.local.problem, self.local.iterate
        slopes, curvatures = self._slopes(iterate.gradient), self.curvatures
        epsilon, share = problem.epsilon, default_rtol(problem.objective)
        generic = self._coordinates(space.generic_tangent(iterate.point))
        size, steepness = _norm(generic), _norm(slopes)

        # The orbit of a symmetry bends, so the remaining gradient gives it a little curvature, of
        # either sign, and the decrease that is left elsewhere gives it a little slope.
        floor = self.curvature_error + _MARGIN * steepness / size
        is_flat = abs(curvatures) <= floor
        compliances = xp.where(is_flat, 0, 1 / abs(curvatures))
        flat = self._step(xp.where(is_flat, vecmat(generic, self.vectors), 0))
        is_suspect = self.is_mostly_flat(flat, ratio(1, compliances.max(), 1))
        unseen = xp.where(is_suspect, 0, epsilon * self.value)  # a decrease that no value shows
        of_orbit = _MARGIN * (slopes**2 * compliances).sum() + unseen
        of_point = epsilon * abs(curvatures) * vecmat(self.magnitudes, abs(self.vectors))
        errors = _MARGIN * (self.errors + epsilon * steepness) + of_point
        slopes = xp.where(abs(slopes) > errors + xp.where(is_flat, of_orbit / size, 0), slopes, 0)
        unexplained = _norm(xp.where(is_flat, slopes, 0))
        decrease = (slopes**2 * compliances).sum() / 2

        is_soft = is_suspect & ~xp.astype(problem.objective.is_double, bool)
        blur = self.errors * xp.where(is_flat & is_soft, 1 / self.curvature_error, compliances)
        lengths = [self.relative_norm(self._step(x)) for x in (slopes * compliances, blur)]
        is_zero = self.value <= (epsilon / _SPACING) ** 2 * self.variation
        negligible = share * self.value + self.resolution**2 * self.variation + self.value_error
        lengths.append(self.tolerances.usual * xp.sqrt(ratio(decrease, negligible, 0)))
        curved = xp.where(is_zero, 0, xp.stack(lengths).max())
        # A slope within its rounding error can still be worth much where the curvature is slight.
        is_curved = abs(curvatures) > _MARGIN * self.curvature_error
        hidden = xp.where(is_curved, errors**2 / abs(curvatures), 0).sum() / 2
        is_blurred = (xp.minimum(hidden, self.value) > _MOST_HIDDEN * negligible) & ~is_zero
        curved = xp.where(is_blurred, math.inf, curved)
        distance = xp.where((unexplained > 0) & ~is_zero, math.inf, curved)
        # A slight slope that no step confirms may be the error of a gradient that is iterated.
        is_slight = (unexplained * size <= share * self.value) & ~is_suspect
        is_slight &= not space.free_leaves

        # The step stays within the point's size, and promises no more than the whole value.
        shift = _norm(slopes) / size
        of_flat = xp.maximum(shift, ratio(unexplained**2, 2 * self.value, 0))
        newton = -slopes * ratio(1, xp.where(is_flat, of_flat, abs(curvatures) + shift), 0)
        curves_down = curvatures[0] < -floor
        is_indefinite = curves_down & ~((distance > step_tolerance) & (shift > 0))
        fallback = xp.where(is_slight, curved, distance)
        fallback = xp.where(curves_down & ~is_indefinite, math.inf, fallback)
        lowest = self._step(xp.set_at(xp.zeros_like(slopes), 0, 1))
        return Prediction(
            direction=xp.select(is_indefinite, lowest, self._step(newton)),
            is_indefinite=is_indefinite,
            least=curvatures[0] / space.inner(lowest, lowest),
            flat=flat,
            has_flat=is_flat.any(),
            is_singular=is_flat.any(),
            is_regular=~is_flat.any(),
            distance=distance,
            bound=distance,
            fallback=xp.where(self.value <= epsilon**2 * self.variation, 0, fallback),
            typical=_norm(matvec(self.hessian, generic) / self.scales),
            evaluations=xp.integer(self.evaluations(problem.objective)),
            is_finite=self.is_finite,
        )

    def corrected(self, trial: Trial, budget: Array) -> Trial:
        """Return to the floor of a curved valley, by steps along the stiff directions alone.

        These are second-order corrections (Nocedal and Wright, section 15.6).
        """
        problem, start = self.local.problem, self.local.iterate
        calls = problem.objective.gradient_calls
        most = xp.minimum(budget, _MOST_CORRECTIONS * calls)
        # The Hessian has changed along the step by about so much, which bounds what it can correct.
        slope = _norm(self._slopes(trial.iterate.gradient))
        shift = slope / (trial.length * _norm(self._coordinates(trial.direction)))

        def correct(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
            last, spent, _ = state
            slopes = self._slopes(last.gradient)
            direction = self._step(-slopes / (abs(self.curvatures) + shift))
            direction = self.space.tangent(last.point, direction)
            new = take_step(problem, Polar(), last, direction, 1.0).iterate
            fall = problem.number(last.value - new.value) / problem.unit
            is_lower = new.is_finite & (fall > self.value_error)
            is_fast = is_lower & (_norm(self._slopes(new.gradient)) < _norm(slopes) / 2)
            return xp.select(is_lower, new, last), spent + calls, is_fast

        end, spent, _ = xp.while_loop(
            lambda state: state[2] & (state[1] + calls <= most) & problem.has_time(),
            correct,
            (trial.iterate, xp.integer(trial.evaluations), trial.iterate.is_finite),
        )
        rise = problem.number(end.value - start.value) / problem.unit
        change = xp.where(abs(rise) <= self.value_error, trial.change, rise)
        return trial._replace(iterate=end, evaluations=spent, change=change, noise=self.value_error)


def _norm(x: Array) -> Array:
    largest = ratio(abs(x).max(), 1, 1)
    return largest * xp.sqrt(((x / largest) ** 2).sum())


def _blocks(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Return which real entries share a scale, as those of a constrained matrix do, and which
    are free."""
    numbers, first = [], 1
    for stack in space.stacks:
        shape = (*stack.shape[:-2], 1, 1) if stack.form.constrained else stack.shape
        own = first + np.arange(math.prod(shape)).reshape(shape) + np.zeros(stack.shape, int)
        own = own if stack.form.constrained else -own
        numbers += [own.ravel()] * (1 + stack.form.is_complex)
        first += math.prod(shape)
    flat = np.concatenate(numbers)
    return flat[:, None] == flat, flat < 0


def _equilibrating(A: Array, together: np.ndarray) -> Array:
    """Return s such that the largest entry of diag(s)·A·diag(s) in each block of rows is near 1."""

    def sweep(_: Array, s: Array) -> Array:
        rows = s * (A * s[None]).max(1)
        return s * xp.sqrt(ratio(1, xp.where(together, rows[None], 0).max(1), 1))

    return xp.fori_loop(_SWEEPS, sweep, xp.ones_like(A[0]), like=A)
