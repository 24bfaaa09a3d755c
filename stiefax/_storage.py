"""Keep a `Result`, `Landscape` or `Network` in a file."""

import dataclasses

from ._types import Point, PyTree
from ._values import is_traced
from .execution import archive
from .landscape.network import Network
from .landscape.table import Landscape
from .solvers.joining import with_points
from .solvers.result import Result

_CLASSES = Result, Landscape, Network


def save(path: archive.Path, value: Result | Landscape | Network) -> None:
    """Write a `Result`, `Landscape` or `Network` to one `.npz` file that needs no pickle.

    An older file is replaced in one step, so a failure leaves it whole.

    Args:
        path: The name of the file. No suffix is added.
        value: What to store.

    Returns:
        Nothing.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sx.save(f"{folder}/run.npz", sx.minimize(jnp.sum, jnp.eye(4, 1)))
        ...     print(f"{np.load(f'{folder}/run.npz')['value']:.4f}")
        -2.0000
    """
    if not isinstance(value, _CLASSES):
        raise TypeError(
            f"save takes a path, then a Result, Landscape or Network, not {type(value).__name__}."
        )
    if is_traced(value):
        raise TypeError("save writes a file, so call it outside jit, vmap or grad.")
    archive.write(path, value, _CLASSES)


def load(path: archive.Path, like: Point = None) -> PyTree:
    """Read a file of `save`, or the finished starts of a checkpoint. This runs no code of the file.

    Args:
        path: The name of the file.
        like: One point of the problem, if its class is your own. Without it, that comes back as
            an `OrderedDict` of its arrays, as an auxiliary output of such a class always does.

    Returns:
        What was stored. Where JAX would narrow an array to float32, it stays one of NumPy.

    Raises:
        ValueError: If the file is damaged, is not one of stiefax, or is from a newer version.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     sx.save(f"{folder}/run.npz", sx.minimize(jnp.sum, jnp.eye(4, 1)))
        ...     print(sx.load(f"{folder}/run.npz").converged)
        True
    """
    with open(path, "rb") as file:
        value = archive.read(file, path, _CLASSES)[0]
    return value if like is None else _like(value, like)


def _like(value: Result | Landscape | Network, point: Point) -> Result | Landscape | Network:
    if isinstance(value, Result):
        return with_points(value, lambda x: archive.restructured(x, point))
    parts = {name: _like(x, point) for name, x in vars(value).items() if isinstance(x, _CLASSES)}
    if isinstance(value, Landscape):
        parts["points"] = archive.restructured(value.points, point)
    return dataclasses.replace(value, **parts)  # type: ignore[arg-type]
