"""One solve at a time: stiefax against the peers, and its methods against each other."""

import contextlib
import functools
import sys
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import stiefax as sx

from . import cases, contenders
from .timing import SLOW, Effort, alternate, clock, in_new_process, ratios, repeated, summary

# The maker of the case, its shape, the starts timed, and the target against the fastest peer.
WORK = {
    "brockett 50×5": (cases.brockett, (50, 5), 6, 2),
    "brockett 1000×10, built in": (cases.built_in, (1000, 10), 3, 2.5),
    "brockett 1000×10, plain": (cases.brockett, (1000, 10), 3, 1),
    "procrustes 20000×10": (cases.procrustes, (20000, 10), 3, 5),
    "procrustes 2000×100": (cases.procrustes, (2000, 100), 3, 3),
    "kohn_sham 2000×20": (cases.kohn_sham, (2000, 20), 3, 2),
    "joint_diag 32×32": (cases.joint_diag, (32, 32), 6, 2),
}

METHODS = {
    "default": None,
    "LBFGS": sx.LBFGS(),
    "CG": sx.ConjugateGradient(),
    "TrustRegion": sx.TrustRegion(),
    "BB, Polar": sx.SteepestDescent(sx.BarzilaiBorwein(), sx.Polar()),
    "paper": sx.SteepestDescent(),
}


def _work(name: str, toy: bool) -> tuple[cases.Case, np.ndarray]:
    make, (n, p), count, _ = WORK[name]
    case = make(12, 3) if toy else make(n, p)
    return case, case.starts(1 if toy else count)


def _names(effort: Effort) -> list[str]:
    return list(WORK)[1:2] if effort.toy else list(WORK)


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


def fastest_setting(peer: Callable, case: cases.Case, starts) -> tuple[str, tuple] | None:
    """Try each setting of a peer, and return the fastest. A miss counts as the slowest."""
    settings = contenders.settings_of(peer, case)
    if peer is contenders.geojax and settings:
        name, setting = settings.popitem()
        setting[0](starts[0], 0.99 * case.grad_norm(starts[0]))  # one step, to compile
        return name, setting
    trials = {name: timed(case, starts, *setting)() or np.inf for name, setting in settings.items()}
    return min(settings.items(), key=lambda item: trials[item[0]], default=None)


def against_peers(effort: Effort) -> dict:
    rows = {}
    for name in _names(effort):
        print("peers:", name, file=sys.stderr)
        case, starts = _work(name, effort.toy)
        on_device = [jnp.asarray(U) for U in starts]
        counts = [
            int(sx.minimize(case.cost, U, case.args, atol=case.tolerance(U)).evaluations)
            for U in starts
        ]
        floor = functools.partial(_floor, contenders.floor(case), on_device, counts)
        field = {
            "stiefax": timed(case, on_device, contenders.stiefax(case)),
            "bare loop": timed(case, on_device, contenders.bare_loop(case)),
            "floor": floor,
        }
        alternate(field, 1)  # compile
        chosen = {}
        for peer in contenders.PEER_METHODS:
            if best := fastest_setting(peer, case, starts if len(starts) > 3 else starts[:1]):
                chosen[peer.__name__] = best[0]
                field[peer.__name__] = timed(case, starts, *best[1])
        times = alternate(field, effort.rounds, len(starts))
        rows[name] = {
            "seconds": summary(times["stiefax"]),
            "evaluations": np.mean(counts),
            "ratios": {key: ratios(value, times["stiefax"]) for key, value in times.items()},
            "settings": chosen,
            "target": WORK[name][3],
        }
    return rows


def _floor(run: Callable, starts: list, counts: list[int]) -> float:
    passes = repeated(lambda: clock(lambda: list(map(run, starts, counts)))[0])
    return float(np.mean(passes)) / len(starts)


def among_methods(effort: Effort) -> dict:
    rows = {}
    for name in [name for name in _names(effort) if "plain" not in name]:
        print("methods:", name, file=sys.stderr)
        case, starts = _work(name, effort.toy)
        starts = [jnp.asarray(U) for U in (starts if case.shape[0] <= 50 else starts[:1])]
        solvers = {key: contenders.stiefax(case, method) for key, method in METHODS.items()}
        if case.shape[0] <= 50:
            solvers["paper, dense"] = contenders.paper_dense(case)
        for solve in solvers.values():
            solve(starts[0], 1e300)  # compile
        field = {key: timed(case, starts, solve) for key, solve in solvers.items()}
        times = alternate(field, effort.rounds, len(starts))
        rows[name] = {key: ratios(value, times["default"]) for key, value in times.items()}
    return rows


def first_call_seconds(name: str, toy: bool, contender: str) -> float:
    case, starts = _work(name, toy)
    solve, start = getattr(contenders, contender)(case), jnp.asarray(starts[0])
    tolerance = case.tolerance(starts[0])
    return clock(lambda: solve(start, tolerance))[0]


def first_calls(effort: Effort) -> dict:
    rows = {}
    for name in _names(effort):
        run = functools.partial(
            functools.partial, in_new_process, first_call_seconds, name, effort.toy
        )
        times = alternate({key: run(key) for key in ("stiefax", "bare_loop")}, effort.rounds)
        rows[name] = {
            "seconds": summary(times["stiefax"]),
            "ratio": ratios(times["stiefax"], times["bare_loop"]),
        }
    return rows
