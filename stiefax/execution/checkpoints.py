"""The file in which many starts keep those that have finished."""

import dataclasses
import errno
import hashlib
import io
import numbers
import pathlib
from collections.abc import Callable

import jax
import numpy as np

from .._types import PyTree
from .._values import warn
from ..geometry.vectors import flattened, scrambled
from ..solvers.joining import with_points
from ..solvers.result import Result
from ..solvers.settings import Options
from ..solvers.task import Task
from ..terms.multipliers import MethodOfMultipliers
from ..tracing.compiling import is_data
from ..tracing.fingerprint import contents
from ..tracing.host import run_on_host
from ..tracing.programs import Traced
from . import archive

_PARTS = "starts", "data", "options"  # that must agree to the bit


class Checkpoint:
    """With several processes, the first alone reads and writes."""

    def __init__(
        self, path: archive.Path, task: Task, starts: list, args: PyTree, options: Options
    ) -> None:
        self.path, self.task, self._has_warned = pathlib.Path(path).resolve(), task, False
        data = [x for x in jax.tree.leaves((args, _functions(task))) if is_data(x)]
        forms = [(x.path, x.dtype.name, x.layout) for x in task.space.leaves]
        parts = starts, data, (forms, task.cost.has_aux, task.method, options)
        self.digests = [hashlib.sha256(_described(x).encode()).hexdigest() for x in parts]
        self.samples = run_on_host(_samples, task, [np.asarray(x)[[0, -1]] for x in starts])

    def load(self) -> tuple[np.ndarray, Result] | None:
        """Return the rows that have finished and their results, or None if there is no file yet."""
        if (content := _on_all_processes(self._content)) is None:
            return None
        result, arrays = archive.read(io.BytesIO(content), self.path, [Result])
        if "checkpoint_rows" not in arrays:
            raise ValueError(f"{self.path} is a saved result and no checkpoint. Use another path.")
        pairs = zip(_PARTS, arrays["checkpoint_digests"], self.digests, strict=True)
        differing = [name for name, theirs, ours in pairs if theirs != ours]
        if differing or not self._agrees_with(arrays["checkpoint_samples"]):
            raise ValueError(
                f"The checkpoint {self.path} is from a run with other "
                f"{' and '.join(differing) or 'values of the cost, or other data inside it'}. "
                "Use another path, or delete the file to begin anew."
            )
        cost = self.task.cost
        aux = cost.function.program.outputs[1] if cost.has_aux else None
        result = with_points(result, lambda x: archive.restructured(x, cost.space.example))
        result = dataclasses.replace(result, aux=archive.restructured(result.aux, aux))
        return arrays["checkpoint_rows"], result

    def _content(self) -> bytes | None:
        try:
            with archive.draft_of(self.path) as draft:  # better to fail now than after hours
                draft.touch()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) and not self.path.is_file():
                raise type(error)(f"Cannot write the checkpoint {self.path}: {error}") from None
        return self.path.read_bytes() if self.path.exists() else None

    def _agrees_with(self, samples: np.ndarray) -> bool:
        """Another machine may round otherwise, by far less than this."""
        ours, tolerance = self.samples, float(self.task.cost.epsilon) ** 0.6
        if samples.shape != ours.shape:
            return False
        margins = tolerance * np.nan_to_num(ours[:, 1])
        return bool(np.isclose(samples[:, 0], ours[:, 0], 0, margins, equal_nan=True).all())

    def save(self, rows: np.ndarray, result: Result) -> None:
        """A failure must not end the run, which would lose the results in memory."""
        if jax.process_index():
            return
        extras = {"rows": rows, "digests": self.digests, "samples": self.samples}
        try:
            extras = {f"checkpoint_{name}": x for name, x in extras.items()}
            archive.write(self.path, result, [Result], **extras)
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn(
                    f"The checkpoint {self.path} could not be written ({error}). Any older one is "
                    "whole. The run goes on and will try again; keep its result with stiefax.save."
                )


def _functions(task: Task) -> list[Traced]:
    parts = task.outer.parts if isinstance(task.outer, MethodOfMultipliers) else ()
    return [task.cost.function, *(x.function for x in parts if x.function is not None)]


def _described(value: PyTree) -> str:
    """Leave out what differs between processes, and defaults: a later release may add some."""
    if dataclasses.is_dataclass(value):
        texts = ((x, _described(getattr(value, x.name))) for x in dataclasses.fields(value))
        given = [(x.name, text) for x, text in texts if text != _described(x.default)]
        return f"{type(value).__name__}{given}"
    if isinstance(value, list | tuple):
        return str(list(map(_described, value)))
    if is_data(value) or isinstance(value, numbers.Real):
        array = value if np.ndim(value) or isinstance(value, jax.Array) else complex(value)
        return f"{np.shape(value)}{contents(array)[-1].hex()}"
    return repr(value) if value is None or isinstance(value, str) else "other"


def _samples(task: Task, starts: list) -> np.ndarray:
    """Return a random sum and the size of the point, the cost and the terms, at a few starts.

    They show what no digest can: a change in the code, in a constant or in a mark's metric.
    """
    space, rows = task.space, []
    for arrays in zip(*starts, strict=True):
        point = space.unpack(packed := space.project(space.pack(arrays)))
        value, _, gradient = task.cost.evaluate(packed)
        for output in point, value, gradient, *(f(point) for f in _functions(task)[1:]):
            flat = flattened(tuple(map(np.asarray, jax.tree.leaves(output))), np.dtype(float))
            rows.append([flat @ scrambled(flat, 0), np.linalg.norm(flat)])
    return np.array(rows)


def _on_all_processes(content: Callable[[], bytes | None]) -> bytes | None:
    """Read on the first process, since the others may not share its disk."""
    if jax.process_count() == 1:
        return content()
    from jax.experimental.multihost_utils import broadcast_one_to_all

    found, failure = None, None
    try:
        found = None if jax.process_index() else content()
    except OSError as error:
        failure = error
    has_failed, exists, size = broadcast_one_to_all(
        np.array([failure is not None, found is not None, len(found or b"")], np.uint32)
    )
    if has_failed:
        raise failure or OSError("The first process cannot use the checkpoint.")
    if not size:
        return b"" if exists else None
    return broadcast_one_to_all(np.frombuffer(found or bytes(int(size)), np.uint8)).tobytes()
