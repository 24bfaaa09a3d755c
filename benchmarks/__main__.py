"""Measure, and write the tables and the plot of docs/performance.md. Run nothing else meanwhile."""

import argparse
import pathlib
import shutil
import tempfile

import jax

from . import batches, growth, report, single, training
from .timing import Effort

PAGE = pathlib.Path(__file__).parent.parent / "docs" / "performance.md"

SECTIONS = {
    "peers": single.against_peers,
    "methods": single.among_methods,
    "first_calls": single.first_calls,
    "batches": batches.against_a_loop,
    "adam": training.step_times,
    "digits": training.digits_losses,
    "growth": growth.growth,
    "memory": growth.memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--toy", action="store_true", help="check the harness; leave docs alone")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        page = pathlib.Path(shutil.copy(PAGE, scratch)) if options.toy else PAGE
        report.insert(page, "machine", report.machine())
        for section in options.only:
            rows = SECTIONS[section](Effort(options.toy))
            text = getattr(report, section)(rows)
            print(text, end="\n\n", flush=True)
            report.insert(page, section, text)
            if section == "peers":
                report.plot(rows, page.with_suffix(".png"))
            if any(isinstance(x, dict) and x.get("seconds", 0) is None for x in rows.values()):
                parser.exit(1, f"stiefax failed the check of its answers in {section}.\n")


if __name__ == "__main__":
    main()
