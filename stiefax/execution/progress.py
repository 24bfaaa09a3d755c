"""A progress bar that Python or a compiled loop can drive."""

from typing import TYPE_CHECKING

import jax
from jax import Array, lax

from .._types import PyTree

if TYPE_CHECKING:
    from tqdm import tqdm


def open_bar(**options: PyTree) -> "tqdm":
    from tqdm.auto import tqdm

    return tqdm(**options)


class StepBar:
    """Shows the steps of a solve. Each run of a compiled program opens a bar of its own."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def report(self, steps: Array, value: Array, grad_norm: Array) -> None:
        """Update the bar, less often as the run grows long, since a callback is slow."""
        due = steps % (1 + steps // 200 * 10).clip(max=101) == 0
        lax.cond(due, lambda: jax.debug.callback(self.show, steps, value, grad_norm), lambda: None)

    def close(self, steps: Array, value: Array, grad_norm: Array) -> None:
        jax.debug.callback(self._finish, steps, value, grad_norm)

    def show(self, steps: Array, value: Array, grad_norm: Array) -> None:
        if self._bar is None:
            self._bar = open_bar(desc="minimize", unit=" steps")
        self._bar.set_postfix_str(f"value={value:.8g}, grad_norm={grad_norm:.2g}", refresh=False)
        self._bar.update(max(int(steps) - self._bar.n, 0))

    def _finish(self, *figures: Array) -> None:
        self.show(*figures)
        self.__exit__()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
