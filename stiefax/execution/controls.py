"""The options that say where a call runs and who watches it, checked."""

import math
import os
import time
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from .._types import Jit
from .._values import check_count, check_number
from ..solvers.result import Result


class Controls:
    """They mean what they do for `multistart`. The clock of `max_time` starts here."""

    def __init__(
        self,
        jit: Jit = "auto",
        max_time: float | None = None,
        callback: Callable[[Result], object] | None = None,
        progress: bool = False,
        batch_size: int | None = None,
        mesh: Mesh | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> None:
        self.deadline = _deadline_after(max_time)
        if not isinstance(jit, bool | np.bool_) and not (isinstance(jit, str) and jit == "auto"):
            raise ValueError(f'jit must be "auto", True or False, but it is {jit!r}.')
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a Result, but it is {callback!r}.")
        if batch_size is not None:
            check_count("batch_size", batch_size, 1)
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                f"mesh must be a jax.sharding.Mesh, but it is a {type(mesh).__name__}. "
                'Make one with jax.make_mesh((jax.device_count(),), ("starts",)).'
            )
        if mesh is not None and not jit:
            raise ValueError("jit=False runs on the host, so it takes no mesh.")
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, but it is {checkpoint!r}.")
        self.jit, self.max_time, self.callback = jit, max_time, callback
        self.progress, self.mesh, self.checkpoint = bool(progress), mesh, checkpoint
        self.batch_size = batch_size and int(batch_size)

    def check_traced(self) -> None:
        """Refuse what cannot be a part of the user's own program."""
        if not self.jit:
            raise TypeError(
                "jit=False steps in Python, so it does not work under jit, vmap or grad. Call the "
                'solve directly, or leave jit="auto".'
            )
        for name in "callback", "max_time", "checkpoint":
            if getattr(self, name) is not None:
                raise TypeError(
                    f"{name} needs Python during the solve, so it does not work under jit, vmap "
                    "or grad. Call the solve directly, or use max_evaluations and history."
                )


def _deadline_after(max_time: float | None) -> float:
    if max_time is None:
        return math.inf
    check_number("max_time", max_time, "a non-negative number of seconds or None", lambda x: x >= 0)
    if jax.process_count() > 1:
        raise ValueError("max_time cannot stop several processes alike. Use max_evaluations.")
    return time.perf_counter() + float(max_time)
