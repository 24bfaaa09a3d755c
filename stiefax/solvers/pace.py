"""How many evaluations a direct solve takes before Python has the word again."""

import jax
import numpy as np

from ..methods.objective import Objective

STRETCH = 0.15  # seconds
_LONGEST = 0.9  # for a large point, so that Ctrl-C still ends the work within a second
_HANDOVER = 3e-8  # seconds for each entry of a point, to copy its state into fresh memory


def seconds_per_evaluation(objective: Objective) -> float:
    """Guess from its sizes how long a step takes. Foreign code and open loops are unknown."""
    program = objective.function.program
    if program.leaves_jax or "while" in program.operations:
        return STRETCH
    data = sum(np.size(x) for x in objective.function.data)
    return 2e-9 * (data + 4 * program.intermediates + 20 * objective.space.entries)


class Pace:
    """The evaluations that fill a stretch of `width` solves side by side."""

    def __init__(self, objective: Objective, width: int) -> None:
        self.seconds = min(max(STRETCH, 10 * _HANDOVER * width * objective.space.entries), _LONGEST)
        guess = self.seconds / (width * seconds_per_evaluation(objective))
        self.evaluations = int(min(guess, 2000)) + 1

    def learn(self, seconds: float) -> None:
        # Processes that share a solve must pause at the same counts, so they go by the guess.
        if jax.process_count() == 1:
            self.evaluations = int(self.evaluations * min(self.seconds / seconds, 4)) + 1
