"""Where a direct solve runs: on the host, or compiled, in chunks of what size."""

import math
import time

import jax
import numpy as np

from .._types import PyTree
from ..objectives.objective import TracedCost
from ..objectives.problem import UNLIMITED
from ..solvers.task import Task
from ..tracing.host import Account, suits_host
from .controls import Controls

# The host spends some 0.6 ms more on an evaluation than the compiled loop, and as much again for so
# many entries of the point. A compilation takes about 2.5 s. Terms lengthen both alike.
_EVALUATIONS_PER_COMPILATION = 4000
_ENTRIES = 40_000
_INNER_LOOP = 0.6  # its share of a compilation
_USUAL_EVALUATIONS = 100  # of a solve
_LONG_EVALUATIONS = 500  # of one with terms that is too heavy for a batch
_AMPLE_TIME = 30.0  # seconds of `max_time`, from which a compilation is a small part of it

CHUNK = 0.15  # seconds, after which a compiled solve returns to Python
_LONGEST_CHUNK = 0.9  # for a large point, so that Ctrl-C still ends the work within a second
_HANDOVER = 3e-8  # seconds for each entry of a point, to copy its state into fresh memory
_PER_ENTRY = 2e-9  # seconds, for an entry that a compiled step reads or writes
_TURNS = 30  # of a `while_loop` in the cost, as a small iteration to rounding level takes
_FIRST_CHUNK = 2000  # evaluations at most, in case the guess is far off


class Placement:
    """Decides whether the solves of one call run on the host, and for how many evaluations.

    The `solves` may be one after another, or with `batched` side by side in another program.
    """

    def __init__(
        self,
        controls: Controls,
        task: Task,
        inputs: PyTree,
        solves: int = 1,
        batched: bool = False,
    ) -> None:
        self.account, self.is_fixed = Account(), True
        self.share = (1 + task.space.entries / _ENTRIES) / _EVALUATIONS_PER_COMPILATION
        if task.calls_numpy:  # a callback costs more than the host's step
            self.on_host = True
        elif not isinstance(controls.jit, str):
            self.on_host = not controls.jit
        elif controls.mesh is not None or not suits_host((task, inputs)):
            self.on_host = False
        else:
            self.account = Account.of(Placement, task, batched)
            is_short = controls.max_time is not None and controls.max_time < _AMPLE_TIME
            self.is_fixed = is_short and solves == 1
            is_long = task.has_terms and solves > 1 and not batched
            usual = _LONG_EVALUATIONS if is_long else _USUAL_EVALUATIONS
            expected = 0 if self.is_fixed else solves * usual * self.share
            self.on_host = self.account.spent + expected < 1
            if not self.on_host:
                self.account.spent = math.inf

    def charge(self, evaluations: int) -> None:
        self.account.spent += evaluations * self.share
        self.on_host &= self.is_fixed or self.account.spent < 1

    @property
    def host_evaluations(self) -> int:
        """Those after which the next solve has cost as much as compiling its inner loop."""
        if not self.on_host:
            return 0
        return UNLIMITED if self.is_fixed else math.ceil(_INNER_LOOP / self.share)


def seconds_per_evaluation(cost: TracedCost, memory: int = 0) -> float:
    """Guess from its sizes how long a compiled step takes, with so many pairs of L-BFGS.

    A callback may take any time.
    """
    program = cost.function.program
    if program.leaves_jax:
        return CHUNK
    turns = _TURNS if "while" in program.operations else 1
    data = sum(np.size(x) for x in cost.function.data)
    own = 20 * cost.space.entries + 4 * memory * cost.space.real_entries
    return _PER_ENTRY * (data + 4 * turns * program.intermediates + own)


class ChunkSize:
    """The evaluations that fill a chunk."""

    def __init__(self, cost: TracedCost) -> None:
        handover = _HANDOVER * cost.space.entries
        self.seconds = min(max(CHUNK, 10 * handover), _LONGEST_CHUNK)
        guess = self.seconds / seconds_per_evaluation(cost)
        most = 1 if "while" in cost.function.program.operations else _FIRST_CHUNK
        self.evaluations = int(min(guess, most)) + 1

    def adapt(self, began: float) -> None:
        # Processes that share a solve must pause at the same counts, so they go by the guess.
        if jax.process_count() == 1:
            factor = min(self.seconds / (time.perf_counter() - began), 4)
            self.evaluations = int(self.evaluations * factor) + 1
