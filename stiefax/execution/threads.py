"""Worker threads that see the caller's JAX configuration, which is kept for each thread apart."""

import contextlib
from collections.abc import Callable

import jax

# The settings that a `with` block can change, such as `jax.default_device`.
_SETTINGS = [x for x in list(vars(jax).values()) if type(x) is type(jax.enable_x64)]


def as_configured(function: Callable) -> Callable:
    """Return a function that runs, on any thread, under the settings that hold here and now."""
    values = [setting.value for setting in _SETTINGS]

    def call(*args: object) -> object:
        with contextlib.ExitStack() as stack:
            for setting, value in zip(_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args)

    return call
