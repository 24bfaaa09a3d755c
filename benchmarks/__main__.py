"""Measure, write the tables of the manual, and print the targets. Run nothing else meanwhile."""

import argparse
import os
import pathlib
import shutil
import sys
import tempfile

import jax

from . import (
    batches,
    compilation,
    first_calls,
    growth,
    real,
    rewrites,
    single,
    sparse,
    tables,
    training,
    transformer,
)
from .timing import Effort, forget

DOCS = pathlib.Path(__file__).parent.parent / "docs"

SECTIONS = {
    "first_calls": first_calls.against_pymanopt,
    "short_scripts": first_calls.against_compiling,
    "real": real.against_pymanopt,
    "methods": real.among_methods,
    "peers": single.against_peers,
    "eigensolvers": single.against_eigensolvers,
    "sparse": sparse.compressed_modes,
    "batches": batches.against_a_loop,
    "paper": batches.papers_step,
    "adam": training.step_times,
    "digits": training.digits_losses,
    "transformer": transformer.losses,
    "compilation": compilation.compile_times,
    "growth": growth.growth,
    "memory": growth.memory,
    "rewrites": rewrites.gains,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--toy", action="store_true", help="check the harness; leave docs alone")
    options = parser.parse_args()
    if forced := {"OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"} & set(os.environ):
        print(f"Start again without {', '.join(forced)}, so that BLAS picks its own kernels.")
        environment = {key: value for key, value in os.environ.items() if key not in forced}
        os.execve(sys.executable, sys.orig_argv, environment)
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        docs = pathlib.Path(shutil.copytree(DOCS, f"{scratch}/docs")) if options.toy else DOCS
        tables.insert(docs / "performance.md", "machine", tables.machine())
        for section in options.only:
            table = SECTIONS[section](Effort(options.toy))
            print(table, *table.targets * (not options.toy), "", sep="\n", flush=True)
            page = "architecture.md" if section == "rewrites" else "performance.md"
            if section != "digits":  # it is only printed
                tables.insert(docs / page, section, str(table))
            forget()


if __name__ == "__main__":
    main()
