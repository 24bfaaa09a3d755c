"""What XLA makes of each program for an NVIDIA H100. It needs no GPU, and runs nothing.

XLA compiles for a card that is only described to it, once the `h100` extra is installed.
"""

import dataclasses
import functools
import importlib.util
import math
import os
import re
import time
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import optax
from jax.experimental import topologies

import stiefax as sx
from stiefax.methods.gauss_newton import GaussNewton
from stiefax.tracing.compiling import INNER_LOOP

from .tables import Table, duration, number
from .timing import Effort, in_new_process

HAS_CUDA = importlib.util.find_spec("jax_cuda13_plugin") is not None
ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",  # there is no driver to check
    "STIEFAX_PLATFORM": "gpu",
}
# The SXM card with 80 GB, in the fields of XLA's `GpuDeviceInfoProto`.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "cuda_compute_capability": "{major: 9}",
    "dnn_version": '"9.10.0"',
    **{f"registers_per_{x}_limit": 2**16 for x in ("block", "core")},
    **{f"block_dim_limit_{x}": 2**31 - 1 if x == "x" else 2**16 - 1 for x in "xyz"},
    **{f"thread_dim_limit_{x}": 64 if x == "z" else 1024 for x in "xyz"},
    **{f"{x}_version": '"13.0.0"' for x in ("driver", "runtime", "compile_time_toolkit")},
}
# Instructions that only name an array, or wait for a kernel that has been counted.
_NAMING = {"bitcast", "constant", "fusion-done", "get-tuple-element", "parameter", "tuple"}


def on_the_card() -> jax.NamedSharding:
    fields = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{{fields}}} '
        "dnn_version_info {major: 9 minor: 10}"
    )
    card = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(card.devices, ("card",)), jax.P())


@dataclasses.dataclass
class Work:
    """What a part of a program does. A loop of fixed length counts once for each turn."""

    launches: int = 0
    library_calls: int = 0
    waits: int = 0  # loops and conditionals whose flag the host must read. Each counts one turn
    written: int = 0  # bytes

    def add(self, other: "Work", times: int = 1) -> None:
        for name, value in vars(other).items():
            setattr(self, name, getattr(self, name) + times * value)


class Listing:
    """The text of a compiled program, as lists of instructions by name."""

    def __init__(self, text: str) -> None:
        self.parts: dict[str, list[str]] = {}
        for line in text.splitlines():
            if heading := re.match(r"(ENTRY|%[\w.-]+) .*\{$", line):
                lines = self.parts[heading[1]] = []
            elif re.match(r"\s+(ROOT )?%[\w.-]+ = ", line):
                lines.append(line)

    def work(self, lines: list[str]) -> Work:
        total = Work()
        for line in lines:
            result, kind = re.search(r" = (.*?) ([a-z-]+)\(", line).groups()
            if kind in ("while", "conditional", "call"):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total.waits += kind != "call" and not turns
                for name in re.findall(r"%[\w.-]+", line.split(f" {kind}(")[1]):
                    is_skipped = turns and f"condition={name}," in line
                    if name in self.parts and not is_skipped:
                        total.add(self.work(self.parts[name]), int(turns[1]) if turns else 1)
            elif kind not in _NAMING:
                total.add(Work(1, kind == "custom-call", 0, _bytes(result)))
        return total

    def longest_pass(self) -> Work:
        """Return a turn of the inner iterations with its test, or else the whole program."""
        lines = (line for part in self.parts.values() for line in part)
        loops = [[x] for x in lines if " while(" in x and f'{INNER_LOOP}/while"' in x]
        return max(map(self.work, loops or [self.parts["ENTRY"]]), key=lambda x: x.launches)


def _bytes(result: str) -> int:
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
    return sum(
        int(b or 8) // 8 * math.prod(map(int, filter(None, s.split(",")))) for b, s in arrays
    )


def weighted(U):
    """Σ ij·|Uᵢⱼ|², which takes no product, so that what is counted is the solver's."""
    rows, columns = (jnp.arange(1, x + 1, dtype=U.real.dtype) for x in U.shape)
    return jnp.sum(jnp.outer(rows, columns) * (U * U.conj()).real)


def _solves(**options) -> Callable:
    return lambda starts: sx.multistart(weighted, starts, **options)


def _training(optimizer: optax.GradientTransformation, U):
    """Return a step, with a state that XLA cannot know."""
    state = jax.lax.optimization_barrier(optimizer.init(U))
    return optimizer.update(U * U, state, U)


PROGRAMS = {
    "the paper's method": _solves(method=sx.SteepestDescent()),
    "the default method": _solves(),
    "`GradientFlow`": _solves(method=sx.GradientFlow()),
    "`critical_points`": _solves(method=GaussNewton()),
    "an `L1` term": _solves(terms=[sx.terms.L1(0.1)]),
    "`random_point`": lambda U: sx.random_point(
        jax.random.key(U.real.ravel()[0].astype(int)), U.shape, U.dtype
    ),
    "`project`": sx.project,
    "`adam`": functools.partial(_training, sx.optim.adam(0.1)),
    "`muon`": functools.partial(_training, sx.optim.muon(0.1)),
    "`constrain`": functools.partial(_training, sx.optim.constrain(optax.adam(0.1))),
}


def _compile(name: str, shape: tuple[int, ...], dtype: str) -> dict[str, float]:
    jax.config.update("jax_enable_x64", jnp.finfo(dtype).bits == 64)
    starts, began = jax.ShapeDtypeStruct(shape, dtype, sharding=on_the_card()), time.process_time()
    program = jax.jit(PROGRAMS[name]).lower(starts).compile()
    seconds, memory = time.process_time() - began, program.memory_analysis()
    work, given = Listing(program.as_text()).longest_pass(), memory.argument_size_in_bytes
    return vars(work) | {
        "written": work.written / given,
        "temporaries": memory.temp_size_in_bytes / given,
        "bytes": given + memory.temp_size_in_bytes + memory.output_size_in_bytes,
        "seconds": seconds,
    }


def measured(name: str, shape: tuple[int, ...], dtype: str) -> dict[str, float]:
    """Compile in a new process, as JAX reads the environment only once. `written` and
    `temporaries` are multiples of the starts' memory."""
    with mock.patch.dict(os.environ, ENVIRONMENT):
        return in_new_process(_compile, name, shape, dtype)


SMALL = 100_000, 4, 2
# Each case, and the targets for its launches and its temporaries if it has any.
CASES = {
    ("the paper's method", SMALL, "float32"): (30, 10),
    ("the paper's method", (20_000, 20, 4), "float64"): (40, 10),
    ("the paper's method", (2000, 100, 8), "float32"): None,
    ("the default method", SMALL, "float32"): (45, 60),
    ("the default method", (20_000, 4, 4), "complex64"): None,
    ("the default method", (2000, 100, 8), "float32"): None,
    **{(name, SMALL, "float32"): None for name in list(PROGRAMS)[2:]},
}


def compiled_and_not_run(effort: Effort) -> Table:
    header = "program", "points", "launches", "library calls", "flags read", "written"
    table = Table([*header, "temporaries", "compilation"])
    for (name, shape, dtype), targets in effort.some(CASES):
        found, points = measured(name, shape, dtype), "{:,} of {}×{}, {}".format(*shape, dtype)
        counts = (found[key] for key in ("launches", "library_calls", "waits"))
        sizes = (f"{number(found[key])}×" for key in ("written", "temporaries"))
        table.add(name, points, *counts, *sizes, duration([found["seconds"]]))
        table.aim(f"{name}, {points}, library calls", found["library_calls"], most=0)
        for key, most in zip(("launches", "temporaries"), targets or (), strict=False):
            table.aim(f"{name}, {points}, {key}", found[key], most=most)
    return table
