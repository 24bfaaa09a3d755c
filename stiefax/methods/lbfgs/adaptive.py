"""The default method: memoryless BFGS, and stronger methods that take over a hard solve."""

from ..._values import check_count, static, value_class
from ...geometry.retractions import Polar, Retraction
from ...geometry.space import Space
from ...objectives.objective import Objective, TracedCost
from ...objectives.problem import Iterate, Problem
from ..base import Iteration, Method
from ..newton.method import Newton
from .compact import LBFGS
from .memoryless import MemorylessBFGS
from .pairs import InitialMatrix

_MEMORY = 30  # beyond this, pairs save few evaluations on the benchmark problems
_FULL_MEMORY = 150  # for few unknowns, where it comes near a full quasi-Newton matrix
_CHEAP_ENTRIES = 2**15  # of all stored steps, up to which they fit a CPU's second cache
_MOST_ENTRIES = 2**22  # and beyond which the passes over them outweigh most gradients
_LEAST_MEMORY = 3  # the low end of what Nocedal and Wright advise, section 7.2


@value_class
class AdaptiveLBFGS(Method):
    """The default method: an L-BFGS that begins with a memory of one, whose steps are cheap.

    If the solve stalls or grows long, it takes a long memory. A direct call without terms turns to
    `Newton` instead if the Hessian is sparse, and the gradient falls so slowly that factorising it
    will take less work.

    Args:
        memory: The long memory. By default it is from 3 to 150, and shorter for larger points.
        retraction: The way back to the manifold.
        switch_after: The evaluations after which it takes the long memory. By default they are 80
            more than twice the dimension, but at most 200.
        newton: Whether it may turn to `Newton`.

    Example:
        >>> result = sx.minimize(jnp.sum, jnp.eye(4, 1), method=sx.AdaptiveLBFGS(memory=20))
        >>> print(result.method, f"{result.value:.4f}")
        AdaptiveLBFGS -2.0000
    """

    memory: int | None = static(default=None)
    retraction: Retraction = Polar()
    switch_after: int | None = static(default=None)
    newton: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "memory", "switch_after":
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
                object.__setattr__(self, name, int(getattr(self, name)))

    def stages(self, cost: TracedCost, subproblem: Objective) -> tuple[Iteration, ...]:
        memory = self.memory or _long_memory(cost.space)
        return MemorylessBFGS(self.retraction), _LongMemory(memory, self.retraction)

    @property
    def successor(self) -> Newton | None:
        return Newton(self.retraction) if self.newton else None

    def first_stage_evaluations(self, space: Space) -> int:
        """Most of the benchmark problems that are well conditioned end within the default."""
        return self.switch_after or min(80 + 2 * space.dimension, 200)


@value_class
class _LongMemory(LBFGS):
    """L-BFGS whose scaling averages over many steps, and couples the columns of a leaf."""

    def init_matrix(self, problem: Problem, iterate: Iterate) -> InitialMatrix:
        return InitialMatrix.init(problem, iterate, long_memory=True)


def _long_memory(space: Space) -> int:
    entries = max(space.entries, 1)
    cheap, most = _CHEAP_ENTRIES // entries, _MOST_ENTRIES // entries
    memory = max(min(cheap, _FULL_MEMORY), min(most, _MEMORY))
    return max(min(memory, 2 * space.dimension), _LEAST_MEMORY)
