"""The default method: a cheap L-BFGS, and a strong one that takes over if the solve proves hard."""

from ..._values import value_class
from ...geometry.retractions import Polar
from ...geometry.space import Space
from ..base import Method
from ..problem import Iterate, Problem
from .last_pair import LastPair
from .ring import LBFGS
from .secant import Metric

_MEMORY = 30
_FULL_MEMORY = 150  # for few unknowns, where it comes near a full quasi-Newton matrix
_CHEAP_ENTRIES = 2**15  # of all remembered steps, up to which more than the usual are kept
_MOST_ENTRIES = 2**22  # and beyond which fewer are


@value_class
class Patient(LBFGS):
    """L-BFGS whose scaling averages over many steps, and mixes the columns of a leaf."""

    def first_metric(self, problem: Problem, here: Iterate) -> Metric:
        return Metric.start(problem, here, patient=True)


def default_stages(space: Space) -> tuple[Method, ...]:
    entries = max(space.entries, 1)
    memory = max(
        min(_CHEAP_ENTRIES // entries, _FULL_MEMORY), min(_MOST_ENTRIES // entries, _MEMORY)
    )
    return _CHEAP, Patient(max(min(memory, 2 * space.dimension), 3), _CHEAP.retraction)


_CHEAP = LastPair(Polar())
