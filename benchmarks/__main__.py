"""Measure, write the tables of the manual, and print the targets. Run nothing else meanwhile."""

import argparse
import importlib
import os
import pathlib
import sys
import time

import jax

from . import tables
from .h100 import HAS_CUDA
from .timing import Effort, forget

DOCS = pathlib.Path(__file__).parent.parent / "docs"
# The module and the function of each. It is imported only if it runs, as it may need peers.
SECTIONS = {
    "first_calls": "first_calls.against_pymanopt",
    "real": "real.against_pymanopt",
    "methods": "real.among_methods",
    "peers": "single.against_peers",
    "eigensolvers": "single.against_eigensolvers",
    "sparse": "sparse.compressed_modes",
    "pose_graphs": "public.pose_graphs",
    "public": "public.sparse_problems",
    "regressions": "regressions.accuracy",
    "batches": "batches.against_a_loop",
    "searches": "searches.against_scipy",
    "adam": "training.step_times",
    "rotations": "rotations.before_quantisation",
    "compilation": "compilation.compile_times",
    "growth": "growth.growth",
    "memory": "growth.memory",
    "rewrites": "rewrites.gains",
    "h100": "h100.compiled_and_not_run",
    "device": "device.against_the_cpu",
}
NEED_DATA = {"pose_graphs", "public", "regressions"}
OTHER_PAGES = {"rewrites": "architecture.md", "h100": "transformations.md", "device": None}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS)
    parser.add_argument("--toy", action="store_true", help="check the harness; leave docs alone")
    parser.add_argument("--data", type=pathlib.Path, metavar="FOLDER", help="the public files")
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 100), metavar="N")
    options = parser.parse_args()
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data needs a folder, but {options.data} is none")
    if options.data is None and NEED_DATA & set(options.only or ()):
        parser.error("these sections need --data FOLDER: see docs/performance.md for the files")
    if "h100" in (options.only or ()) and not HAS_CUDA:
        parser.error('the section h100 needs pip install ".[h100]"')
    # By default only the tables of performance.md are measured. A toy run checks the others too.
    is_wanted = dict.fromkeys(NEED_DATA, options.data) | dict.fromkeys(OTHER_PAGES, options.toy)
    is_wanted["h100"] &= HAS_CUDA
    sections = options.only or [x for x in SECTIONS if is_wanted.get(x, True)]
    if forced := {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"} & set(os.environ):
        print(f"Start again without {', '.join(forced)}, so that BLAS picks its own kernels.")
        environment = {key: value for key, value in os.environ.items() if key not in forced}
        os.execve(sys.executable, sys.orig_argv, environment)
    jax.config.update("jax_enable_x64", True)
    print(machine := tables.machine(), end="\n\n")
    for section in sections:
        module, name = SECTIONS[section].split(".")
        measure = getattr(importlib.import_module(f"benchmarks.{module}"), name)
        began = time.perf_counter()
        table = measure(Effort(options.toy, options.data, options.rounds))
        if options.rounds != 5:
            table.note = f"{table.note or ''} Measured with `--rounds {options.rounds}`.".strip()
        print(f"{section}, in {time.perf_counter() - began:.0f} s", end="\n\n")
        print(table, "", *table.targets * (not options.toy), "", sep="\n", flush=True)
        if not options.toy and (page := OTHER_PAGES.get(section, "performance.md")):
            tables.insert(DOCS / page, section, str(table))
            tables.insert(DOCS / "performance.md", "machine", machine)
        forget()


if __name__ == "__main__":
    main()
