"""Tables of measurements, and their places in the manual."""

import dataclasses
import importlib.metadata
import os
import pathlib
import platform
import re

import jax
import numpy as np


@dataclasses.dataclass
class Table:
    """The rows go into the manual. The targets are only printed."""

    header: list[str]
    rows: list[list] = dataclasses.field(default_factory=list)
    note: str = ""
    targets: list[str] = dataclasses.field(default_factory=list)

    def add(self, *cells: object) -> None:
        self.rows.append(list(cells))

    def aim(self, name: str, value: float | None, least: float = 0, most: float = np.inf) -> None:
        met = value is not None and least <= value <= most
        wanted = f"at least {least:g}" if least else f"at most {most:g}"
        found = "none" if value is None else number(value)
        self.targets.append(f"{'met' if met else 'MISSED'}: {name}: {found}, {wanted}")

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
        return f"{table}\n\n{self.note}".strip()


def number(x: float) -> str:
    return np.format_float_positional(x, 3 if x >= 10 else 2, fractional=False, trim="-")


def spread(summary: list[float] | None, unit: str = "×") -> str:
    if summary is None:
        return "miss"
    median, low, high = map(number, summary)
    return median + unit + (f" ({low}–{high})" if low != high else "")


def duration(summary: list[float] | None) -> str:
    if summary is None:
        raise RuntimeError("stiefax failed the check of its answers.")
    unit, name = next(x for x in [(1, "s"), (1e-3, "ms"), (0, "µs")] if summary[0] >= x[0])
    return f"{number(summary[0] / (unit or 1e-6))} {name}"


def least(*summaries: list[float] | None) -> float | None:
    """Return the least median among those that did not miss."""
    return min((x[0] for x in summaries if x), default=None)


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def machine() -> str:
    try:
        from threadpoolctl import threadpool_info
    except ImportError:  # `--only device` needs nothing but stiefax
        threadpool_info = list
    wanted = {
        "jax",
        "numpy",
        "scipy",
        "torch",
        "geoopt",
        "pogo-torch",
        "pymanopt",
        "smopt",
        "gtsam",
    }
    names = {x.name.replace("_", "-"): x.version for x in importlib.metadata.distributions()}
    info = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    kernels = {x["architecture"] for x in threadpool_info() if x.get("architecture")}
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; JAX on "
        f"{jax.devices()[0].device_kind}; BLAS kernel {', '.join(kernels) or 'unknown'}; "
        f"Python {platform.python_version()}; "
        + ", ".join(f"{name} {names[name]}" for name in sorted(wanted & set(names)))
        + "."
    )


def insert(page: pathlib.Path, section: str, text: str) -> None:
    """Replace what stands between a section's two markers."""
    begin, end = f"<!-- {section} -->", f"<!-- /{section} -->"
    before, rest = page.read_text(encoding="utf-8").split(begin)
    page.write_text(f"{before}{begin}\n\n{text}\n\n{end}{rest.split(end)[1]}", encoding="utf-8")
