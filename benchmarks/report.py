"""The tables and the plot of docs/performance.md."""

import importlib.metadata
import os
import pathlib
import platform
import re

import jax
import numpy as np
from matplotlib.figure import Figure

PEERS = ["smopt", "pymanopt", "geojax"]


def _number(x: float) -> str:
    return np.format_float_positional(x, 3 if x >= 10 else 2, fractional=False, trim="-")


def _ratio(summary: list[float] | None) -> str:
    if summary is None:
        return "miss"
    median, low, high = map(_number, summary)
    return f"{median}×" + (f" ({low}–{high})" if summary[1] < summary[2] else "")


def _ratios(ratios: dict, names: list[str]) -> list[str]:
    return [_ratio(ratios[name]) if name in ratios else "–" for name in names]


def _time(summary: list[float] | None) -> str:
    if summary is None:
        return "miss"
    unit, name = next(x for x in [(1, "s"), (1e-3, "ms"), (0, "µs")] if summary[0] >= x[0])
    return f"{_number(summary[0] / (unit or 1e-6))} {name}"


def _verdict(met: bool, target: object) -> str:
    return f"{target}: {'met' if met else '**missed**'}"


def _lead(row: dict, peers: list[str]) -> str:
    """Judge the ratio to the fastest peer that solved the case."""
    leads = [row["ratios"][peer][0] for peer in peers if row["ratios"].get(peer)]
    return _verdict(min(leads) >= row["target"], f"{row['target']}×") if leads else "–"


def _table(header: list[str], rows: list[list]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _geometric_mean(ratios: list) -> float:
    return float(np.exp(np.mean(np.log([ratio[0] for ratio in ratios]))))


def machine() -> str:
    wanted = {"jax", "numpy", "torch", "geoopt", *PEERS}
    found = {x.name: x.version for x in importlib.metadata.distributions() if x.name in wanted}
    info = pathlib.Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores; JAX on "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}; "
        + ", ".join(f"{name} {version}" for name, version in sorted(found.items()))
        + "."
    )


def peers(rows: dict) -> str:
    others = [*PEERS, "bare loop"]
    body = [
        [name, _time(row["seconds"]), *_ratios(row["ratios"], others), _lead(row, PEERS)]
        for name, row in rows.items()
    ]
    text = _table(["case", "stiefax", *others, "target"], body)
    if leads := [
        row["ratios"]["pymanopt"] for row in rows.values() if row["ratios"].get("pymanopt")
    ]:
        mean = _geometric_mean(leads)
        text += (
            f"\n\nGeometric mean against pymanopt, over the {len(leads)} cases that it solved: "
            f"{_number(mean)}×. Target {_verdict(mean >= 8, '8×')}."
        )
    details = [
        [name, f"{row['evaluations']:.0f}", f"{1 - row['ratios']['floor'][0]:.0%}"]
        + [row["settings"].get(peer, "–") for peer in PEERS]
        for name, row in rows.items()
        if row["seconds"]
    ]
    header = ["case", "our evaluations", "our time outside the cost", *(f"{x} ran" for x in PEERS)]
    return f"{text}\n\n{_table(header, details)}"


def methods(rows: dict) -> str:
    names = list(next(iter(rows.values())))[1:]
    return _table(["case", *names], [[name, *_ratios(row, names)] for name, row in rows.items()])


def first_calls(rows: dict) -> str:
    body = [
        [name, _time(row["seconds"]), _ratio(row["ratio"]), _verdict(row["ratio"][0] <= 2, "2×")]
        for name, row in rows.items()
    ]
    return _table(["case", "first call", "over the bare loop's", "limit"], body)


def batches(rows: dict) -> str:
    names = list(next(iter(rows.values()))["ratios"])[1:]
    names = sorted(names, key=lambda name: name != "smopt")
    body = [
        [name, _time(row["seconds"]), _lead(row, ["smopt"]), *_ratios(row["ratios"], names)]
        for name, row in rows.items()
    ]
    return _table(["work", "per start", "target", *names], body)


def adam(rows: dict) -> str:
    others = ["optax.adam", "geoopt", "POGO"]
    body = [
        [
            name,
            _time(row["seconds"]),
            *_ratios(row["ratios"], others),
            _lead(row, ["geoopt", "POGO"]),
        ]
        for name, row in rows.items()
    ]
    return _table(["weights", "stiefax", *others, "target"], body)


def digits(sides: dict) -> str:
    def cell(loss: list[float], best: float) -> str:
        text = "{} ({}–{})".format(*map(_number, loss))
        return f"**{text}**" if loss[0] == best else text

    body = [
        [side, *(cell(loss, min(x[0] for x in losses.values())) for loss in losses.values())]
        for side, losses in sides.items()
    ]
    return _table(["learning rate", *sides["stiefax"]], body)


def growth(rows: dict) -> str:
    body = [
        [name, _time(row["seconds"]), _ratio(row["ratio"])]
        + [_verdict(row["ratio"][0] <= row["limit"], f"{row['limit']}×") if row["limit"] else "–"]
        for name, row in rows.items()
    ]
    return _table(["change", "time before", "time after, over before", "limit"], body)


def memory(rows: dict) -> str:
    body = [[name, f"{x / 1e9:.2f} GB", _verdict(x < 2e9, "2 GB")] for name, x in rows.items()]
    return _table(["work", "peak of the process", "limit"], body)


def plot(rows: dict, file: pathlib.Path) -> None:
    figure = Figure(figsize=(8, 3.8), layout="constrained")
    ax = figure.subplots()
    colours = ["#0072B2", "#E69F00", "#009E73", "#CC79A7"]
    for k, (name, colour) in enumerate(zip([*PEERS, "bare loop"], colours, strict=True)):
        found = [(i, *x) for i, row in enumerate(rows.values()) if (x := row["ratios"].get(name))]
        if found:
            place, median, low, high = np.transpose(found)
            style = {"fmt": "osD^"[k], "color": colour, "label": name}
            ax.errorbar(
                median, place + 0.15 * (k - 1.5), xerr=[median - low, high - median], **style
            )
    ax.axvline(1, color="black", linewidth=1)
    ax.set_yticks(range(len(rows)), rows)
    ax.set(xscale="log", xlabel="their time over ours (right of the line: stiefax is faster)")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.invert_yaxis()
    ax.grid(axis="x", alpha=0.3)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.savefig(file, dpi=110)


def insert(page: pathlib.Path, section: str, text: str) -> None:
    """Replace what stands between a section's two markers."""
    begin, end = f"<!-- {section} -->", f"<!-- /{section} -->"
    before, rest = page.read_text(encoding="utf-8").split(begin)
    page.write_text(f"{before}{begin}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")
