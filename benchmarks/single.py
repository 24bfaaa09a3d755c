"""One solve at a time: stiefax against the peers, and against eigensolvers."""

import contextlib
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import eigsh

import stiefax as sx

from . import cases, contenders
from .tables import Table, duration, least, spread
from .timing import SLOW, Effort, alternate, clock, ratios, repeated, summary

# The maker of the case, its shape, the starts timed, and the target against the fastest peer.
WORK = {
    "brockett 50×5": (cases.brockett, (50, 5), 6, 2),
    "brockett 60×4": (cases.brockett, (60, 4), 6, 2),
    "brockett 1000×10": (cases.brockett, (1000, 10), 3, 10),
    "procrustes 20000×10": (cases.procrustes, (20000, 10), 3, 4.3),
    "kohn_sham 2000×20": (cases.kohn_sham, (2000, 20), 3, 2.4),
    "joint_diag 32×32": (cases.joint_diag, (32, 32), 6, 3.7),
}


def timed(case: cases.Case, starts, solve: Callable, threads: int | None = None) -> Callable:
    """Return a contender: the mean time of a solve, or None if an answer fails the check."""
    tolerances = [case.tolerance(np.asarray(U)) for U in starts]

    def one_pass() -> list:
        runs = []
        for start, tolerance in zip(starts, tolerances, strict=True):
            runs.append(clock(functools.partial(solve, start, tolerance)))
            if sum(seconds for seconds, _ in runs) > SLOW:
                break
        return runs

    def contender() -> float | None:
        with _blas_threads(threads):
            passes = repeated(one_pass)
        # Checked afterwards, as NumPy leaves threads spinning that would slow the next solve.
        for runs in passes:
            ends = (np.asarray(end) for _, end in runs)
            if not all(map(case.is_solved, ends, map(np.asarray, starts))):
                return None
        return float(np.mean([seconds for runs in passes for seconds, _ in runs]))

    return contender


def _blas_threads(limit: int | None):
    if limit is None:
        return contextlib.nullcontext()
    from threadpoolctl import threadpool_limits

    return threadpool_limits(limit, "blas")


def fastest_setting(peer: Callable, case: cases.Case, starts) -> tuple[str, tuple]:
    """Try each setting of a peer, and return the fastest. A miss counts as the slowest."""
    settings = contenders.settings_of(peer, case)
    trials = {name: timed(case, starts, *setting)() or np.inf for name, setting in settings.items()}
    return min(settings.items(), key=lambda item: trials[item[0]])


def against_peers(effort: Effort) -> Table:
    others = ["smopt", "pymanopt", "bare loop"]
    table = Table(["case", "evaluations", "stiefax", *others])
    for name, (make, shape, count, target) in effort.some(WORK):
        case = make(12, 3) if effort.toy else make(*shape)
        starts = case.starts(1 if effort.toy else count)
        on_device = [jnp.asarray(U) for U in starts]
        results = [sx.minimize(case.cost, U, case.args, atol=case.tolerance(U)) for U in starts]
        field = {
            "stiefax": timed(case, on_device, contenders.stiefax(case)),
            "bare loop": timed(case, on_device, contenders.bare_loop(case)),
        }
        alternate(field, 1)  # compile
        for peer in contenders.PEER_METHODS:
            setting = fastest_setting(peer, case, starts if len(starts) > 3 else starts[:1])[1]
            field[peer.__name__] = timed(case, starts, *setting)
        times = alternate(field, effort.rounds, len(starts))
        leads = [ratios(times[key], times["stiefax"]) for key in others]
        evaluations = round(np.mean([result.evaluations for result in results]))
        table.add(name, evaluations, duration(summary(times["stiefax"])), *map(spread, leads))
        table.aim(name, least(*leads[:2]), target)
    return table


def against_eigensolvers(effort: Effort) -> Table:
    table = Table(["eigenvectors", "stiefax", "`scipy.linalg.eigh`", "`scipy.sparse.linalg.eigsh`"])
    for n, p in [(40, 3)] if effort.toy else [(200, 50), (1000, 10)]:
        case, A = cases.built_in(n, p), np.asarray(cases.brockett(n, p).args[0])
        starts = case.starts(3)

        def dense(*_, A=A, p=p):
            return eigh(A, subset_by_index=(0, p - 1))[1][:, ::-1]

        def lanczos(U, _, A=A, p=p):
            return eigsh(A, p, which="SA", v0=U[:, 0], tol=1e-7)[1][:, ::-1]

        field = {
            "stiefax": timed(case, list(map(jnp.asarray, starts)), contenders.stiefax(case)),
            "eigh": timed(case, starts, dense),
            "eigsh": timed(case, starts, lanczos),
        }
        alternate(field, 1)  # compile
        ours, *theirs = alternate(field, effort.rounds).values()
        table.add(
            f"{p} of {n}×{n}", duration(summary(ours)), *(spread(ratios(x, ours)) for x in theirs)
        )
    return table
