"""A solve, all but its start: the problem, the methods, and when to stop."""

import contextlib
import dataclasses
from collections.abc import Sequence

from jax import Array

from .. import _arrays as xp
from .._types import Args, Scalar
from .._values import check_instance, static, value_class
from ..geometry.space import Space
from ..methods.base import Iteration, Method, SecondOrderCheck
from ..methods.lbfgs.adaptive import AdaptiveLBFGS
from ..methods.newton.iteration import DampedNewton
from ..methods.newton.method import LevenbergMarquardt, Newton
from ..methods.newton.selection import TINY, TooLarge
from ..objectives.external import ExternalCost
from ..objectives.objective import TracedCost
from ..objectives.outer import OuterMethod, Tolerances
from ..objectives.problem import UNLIMITED
from ..objectives.scaling import ScaledPoint, default_rtol
from ..objectives.squares import LeastSquaresCost
from ..terms.binding import parts_of
from ..terms.composite import Composite
from ..terms.multipliers import MethodOfMultipliers
from ..terms.parameters import Parameters
from ..tracing.programs import Program
from .settings import Options, Settings, make_settings

_FEW_ENTRIES = 32  # for which a probe would take about as many products as the whole Hessian
_SPARSE_DELAY = 25  # a factor on the first stage: while zeros change, a long memory gains little


@value_class
class Task:
    outer: OuterMethod
    stages: tuple[Iteration, ...]  # a second one takes over if the solve proves hard
    settings: Settings
    method: str = static()  # its name
    switch_after: int = static()  # the evaluations after which the second stage takes over
    newton: Newton | None = None  # what a direct solve turns to, if it is hard and sparse
    defers: bool = static(default=False)  # whether its programs leave out a seldom needed model

    @staticmethod
    def of(
        cost: TracedCost, options: Options, args: Args = (), start: Sequence[Array] = ()
    ) -> "Task":
        """Check a user's options, and choose the method if there is none."""
        settings, method = make_settings(cost.space, options), options.method
        if method is None and _has_jacobian(cost):
            with contextlib.suppress(TooLarge):
                return Task.of(cost, options._replace(method=LevenbergMarquardt()), args, start)
        method = AdaptiveLBFGS() if method is None else method
        check_instance("method", method, Method, "LBFGS() or stiefax.SteepestDescent()")
        switch_after, newton = UNLIMITED, None
        if isinstance(method, AdaptiveLBFGS):
            switch_after, newton = method.first_stage_evaluations(cost.space), method.successor
        if not (parts := parts_of(options.terms, cost, args, list(start))):
            stages = method.stages(cost, cost)
            return Task(OuterMethod(cost), stages, settings, method.name, switch_after, newton)
        problem = Composite(cost, parts)
        stages = method.stages(
            cost, Parameters.placeholder(problem, like=xp.TRUE).objective(problem)
        )
        if not all(part.is_proximal for part in parts):  # penalties are too stiff for one pair
            stages = stages[-1:]
        outer = MethodOfMultipliers(cost, parts, uses_continuation=len(stages) > 1)
        return Task(
            outer, stages, settings, method.name, min(_SPARSE_DELAY * switch_after, UNLIMITED)
        )

    def with_settings(self, **changes: Scalar | bool) -> "Task":
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, **changes))  # type: ignore[arg-type]

    def at_precision(self, is_single: Array | None) -> "Task":
        """Return the task with what a solve has measured of its cost, if anything."""
        if is_single is None:
            return self
        cost = dataclasses.replace(self.cost, is_single=is_single)
        return dataclasses.replace(self, outer=dataclasses.replace(self.outer, cost=cost))

    @property
    def cost(self) -> TracedCost:
        return self.outer.cost

    @property
    def space(self) -> Space:
        return self.outer.cost.space

    @property
    def programs(self) -> list[Program]:
        """The cost's, and those of the terms."""
        parts = self.outer.parts if isinstance(self.outer, MethodOfMultipliers) else ()
        return self.cost.programs + [x.function.program for x in parts if x.function is not None]

    @property
    def needs_finite_input(self) -> bool:
        return any(program.needs_finite_input for program in self.programs)

    @property
    def leaves_jax(self) -> bool:
        return any(program.leaves_jax for program in self.programs)

    @property
    def calls_numpy(self) -> bool:
        """Whether each step needs NumPy code, which a compiled program would have to call back."""
        return isinstance(self.cost, ExternalCost) or self.stages[0].calls_numpy

    @property
    def has_terms(self) -> bool:
        return isinstance(self.outer, MethodOfMultipliers)

    @property
    def checks_second_order(self) -> bool:
        check = self.stages[0].second_order_check
        is_excused = check is SecondOrderCheck.UNLESS_ATOL_ALONE and not self.settings.has_rtol
        return check is not SecondOrderCheck.NEVER and not is_excused and self.space.dimension > 0

    @property
    def is_small(self) -> bool:
        """Whether the second-order check can afford the whole Hessian."""
        return self.space.real_entries <= TINY

    @property
    def allows_dense_model(self) -> bool:
        return self.is_small and (not self.defers or bool(self.uses_dense_model(xp.FALSE)))

    def uses_dense_model(self, is_soft: Array) -> Array:
        """Tell whether the check takes the whole Hessian: where that is cheap beside the method's
        own work, and otherwise once products have shown that the problem `is_soft`."""
        is_cheap = isinstance(self.stages[0], DampedNewton) or (
            self.space.free_leaves > 0 and self.space.real_entries <= _FEW_ENTRIES
        )
        return xp.FALSE if not self.is_small else xp.TRUE if is_cheap else is_soft

    @property
    def measures_scales(self) -> bool:
        """Whether the termination test needs the scale of the gradient."""
        is_more_than_atol = self.settings.has_rtol or self.checks_second_order or self.has_terms
        return is_more_than_atol or self.space.amplifies

    @property
    def test_evaluations(self) -> int:
        """The most that a termination test makes, beside its second-order check."""
        # The gradient of a forward–backward envelope takes a Hessian product too.
        factor = 1 + self.cost.product_calls if self.has_terms else 1
        at_point = factor * ScaledPoint.least_evaluations(self.cost, self.measures_scales)
        return at_point + self.outer.most_evaluations

    @property
    def inner_evaluations(self) -> Array:
        """The most that inner iterations may reach, so that the test after them is paid for."""
        return xp.integer(self.settings.max_evaluations) - self.test_evaluations

    @property
    def tolerances(self) -> Tolerances:
        rtol, dtype = self.settings.rtol, self.space.dtype
        value = default_rtol(self.cost) if rtol is None else rtol
        return Tolerances(
            xp.astype(value, dtype), xp.astype(self.settings.atol, dtype), rtol is None
        )

    @property
    def is_strict(self) -> Array:
        """Whether rtol is as tight as its default, so that Newton's model must agree too."""
        default = xp.astype(default_rtol(self.cost), self.space.dtype)
        return (self.tolerances.rtol <= default) & self.settings.has_rtol

    @property
    def has_no_tolerance(self) -> Array:
        """Whether rtol and atol are both 0, so that a smooth solve takes all of its steps."""
        if self.settings.rtol is None or self.has_terms:
            return xp.FALSE
        return xp.astype((self.settings.rtol == 0) & (self.settings.atol == 0), bool)


def _has_jacobian(cost: TracedCost) -> bool:
    """Tell whether the cost is a sum of squares, and JAX can multiply by its Jacobian."""
    is_fit = isinstance(cost, LeastSquaresCost)
    return is_fit and cost.squares.residual.program.has_forward_derivative  # type: ignore[attr-defined]
