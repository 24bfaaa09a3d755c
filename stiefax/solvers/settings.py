"""The options of a solve, checked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from .._types import Scalar
from .._values import check_count, check_number, is_traced, static, value_class
from ..geometry.space import Space
from ..methods.base import Method
from ..objectives.problem import UNLIMITED
from ..terms.kinds import Term

HISTORY_BYTES = 6 * 2**30  # a larger history is surely a mistake, and would exhaust most machines


class Options(NamedTuple):
    """The arguments of `minimize` that shape a solve, as the user gave them."""

    method: Method | None = None
    terms: Sequence[Term] = ()
    rtol: Scalar | None = None
    atol: Scalar = 0.0
    max_steps: int = 10_000
    max_evaluations: int | None = None
    history: bool | str = False


@value_class
class Settings:
    """When to stop and what to record."""

    rtol: Scalar | None  # None for the dtype's default
    atol: Scalar
    max_steps: Array
    max_evaluations: Array
    has_rtol: bool = static()  # False if rtol is known to be 0
    history: bool | str = static()
    capacity: int = static()  # entries in the history


def checked_rtol(rtol: Scalar | None) -> Scalar | None:
    if rtol is not None:
        check_number("rtol", rtol, "a non-negative number or None", lambda x: x >= 0)
    return rtol


def make_settings(space: Space, options: Options) -> Settings:
    _, _, rtol, atol, max_steps, max_evaluations, history = options
    check_number("atol", atol, "a non-negative number", lambda x: x >= 0)
    if checked_rtol(rtol) is None and (is_traced(atol) or atol > 0):
        rtol = 0.0
    if history not in (False, True, "points"):
        raise ValueError(f'history must be False, True or "points", but it is {history!r}.')
    if history and is_traced(max_steps):
        raise ValueError("A history needs a max_steps that is not traced, to fix its length.")
    settings = Settings(
        rtol=rtol if rtol is None or is_traced(rtol) else float(rtol),
        atol=atol if is_traced(atol) else float(atol),
        max_steps=_count("max_steps", max_steps, 0),
        max_evaluations=_count(
            "max_evaluations", UNLIMITED if max_evaluations is None else max_evaluations, 1
        ),
        has_rtol=rtol is None or is_traced(rtol) or bool(rtol > 0),
        history=history,
        capacity=int(max_steps) + 1 if history else 0,
    )
    check_history_size(space, settings, 1)
    return settings


def _count(name: str, value: int, least: int) -> Array:
    check_count(name, value, least)
    return value if is_traced(value) else np.array(min(value, UNLIMITED), np.int32)  # type: ignore[return-value]


def history_bytes(space: Space, settings: Settings) -> int:
    point = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in space.leaves)
    return settings.capacity * (4 * space.dtype.itemsize + point * (settings.history == "points"))


def check_history_size(space: Space, settings: Settings, solves: int) -> None:
    if settings.history and (size := solves * history_bytes(space, settings)) > HISTORY_BYTES:
        raise ValueError(
            f"The history would take {size / 2**30:.0f} GiB, because it has room for "
            f"max_steps={settings.capacity - 1} steps. Lower max_steps."
        )
