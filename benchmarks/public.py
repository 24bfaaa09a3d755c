"""Public pose graphs and sparse problems, from the folder that `--data` names."""

import functools
import io
import pathlib
import tempfile

import jax.numpy as jnp
import numpy as np
import scipy.io
from scipy import sparse

import stiefax as sx

from . import graphs
from .tables import Table, duration, geometric_mean, spread
from .timing import Effort, alternate, clock, in_new_process, ratios, repeated, summary

# The minima that SE-Sync's authors and SDPLIB publish, to more digits.
POSE_GRAPHS = {
    "CSAIL": 31.70371588,
    "intel": 52.34822729,
    "manhattan": 6431.391387,
    "parking-garage": 1.26252443,
    "sphere2500": 1687.005814,
}
CUTS = {
    "G1.edges": (40, 12083.19765),
    "G22.edges": (64, 14135.94573),
    "maxG11.dat-s": (40, 629.164783),
    "maxG32.dat-s": (24, 1567.639645),
}
_SLOW_CUTS = "G22.edges", "maxG32.dat-s"  # a round takes over 20 s
MASK = {"R": sx.Rotations(), "t": False}


def _is_right(result: sx.Result, value: float) -> bool:
    return bool(result.converged and abs(result.value / value - 1) < 1e-6)


def _ours(folder: str, name: str) -> list | None:
    """Time the first and second `minimize`, a second `least_squares`, and a second `certify`."""
    graph = graphs.from_g2o(graphs.text_of(pathlib.Path(folder), f"{name}.g2o"))
    start = graphs.odometry(graph)
    solve = functools.partial(sx.minimize, graphs.cost, start, (graph,), constrained=MASK)
    fit = functools.partial(sx.least_squares, graphs.residuals, start, (graph,), constrained=MASK)
    runs = [clock(work) for work in (solve, solve, fit, fit)]
    prove = functools.partial(sx.certify, graphs.cost, runs[1][1].point, (graph,), constrained=MASK)
    proofs = [clock(prove) for _ in range(2)]
    if not (all(_is_right(x, POSE_GRAPHS[name]) for _, x in runs) and proofs[1][1].is_global):
        return None
    return [runs[0][0], runs[1][0], runs[3][0], proofs[1][0], int(runs[0][1].evaluations)]


def _gtsam(text: str) -> float:
    """Time its Levenberg–Marquardt on its own objective, from odometry."""
    import gtsam

    graph, start = graphs.from_g2o(text), gtsam.Values()
    is_3d, poses = graph.translations.shape[1] == 3, graphs.odometry(graph)
    with tempfile.NamedTemporaryFile("w", suffix=".g2o") as file:
        print(text, file=file, flush=True)
        factors, _ = gtsam.readG2o(file.name, is_3d)
    for i, (R, t) in enumerate(zip(poses["R"], poses["t"], strict=True)):
        start.insert(
            i,
            gtsam.Pose3(gtsam.Rot3(R), t)
            if is_3d
            else gtsam.Pose2(*t, np.arctan2(R[1, 0], R[0, 0])),
        )
    prior = gtsam.PriorFactorPose3 if is_3d else gtsam.PriorFactorPose2
    origin = gtsam.Pose3() if is_3d else gtsam.Pose2()
    factors.add(prior(0, origin, gtsam.noiseModel.Unit.Create(6 if is_3d else 3)))
    options = gtsam.LevenbergMarquardtParams()
    options.setRelativeErrorTol(1e-9)
    return clock(lambda: gtsam.LevenbergMarquardtOptimizer(factors, start, options).optimize())[0]


def pose_graphs(effort: Effort) -> Table:
    """The ratios are our time over GTSAM's, and the last is that of the proof over the solve."""
    header = (
        "graph",
        "evaluations",
        "GTSAM",
        "first call",
        "second call",
        "`least_squares`",
        "`certify`",
    )
    table, means = Table(list(header)), []
    for name, _ in effort.some(POSE_GRAPHS):
        text = graphs.text_of(effort.data, f"{name}.g2o")
        if text is None:
            continue
        rounds = [
            (_gtsam(text), in_new_process(_ours, str(effort.data), name))
            for _ in range(effort.rounds)
        ]
        theirs, ours = (list(x) for x in zip(*rounds, strict=True))
        if None in ours:
            raise RuntimeError(f"stiefax failed the check of its answers on {name}.")
        *times, proofs, counts = map(list, zip(*ours, strict=True))
        cells = [ratios(x, theirs) for x in times] + [ratios(proofs, times[1])]
        table.add(name, counts[0], duration(summary(theirs)), *map(spread, cells))
        table.aim(f"{name}, proof over solve", cells[-1][0], most=1)
        means.append([cell[0] for cell in cells[:3]])
    first, second, fitted = map(geometric_mean, zip(*means, strict=True))
    for name, value, most in zip(header[3:], (first, second, fitted), (7, 2, 3), strict=False):
        table.aim(name, value, most=most)
    table.note = (
        f"In the geometric mean we take {first:.1f} times as long as GTSAM for a first call, "
        f"{second:.1f} times for a second, and {fitted:.1f} times for a second `least_squares`."
    )
    return table


def _cut(Y, W, total):
    return (jnp.sum(Y[..., 0] * (W @ Y[..., 0])) - total) / 4


def _cut_problem(folder: str, name: str) -> tuple:
    W = graphs.weights_of(name, graphs.text_of(pathlib.Path(folder), name))
    Y = np.random.default_rng(0).normal(size=(W.shape[0], CUTS[name][0], 1))
    return Y / np.linalg.norm(Y, axis=1, keepdims=True), (W, float(W.sum()))


def _first_cut(folder: str, name: str) -> list | None:
    start, args = _cut_problem(folder, name)
    seconds, result = clock(lambda: sx.minimize(_cut, start, args))
    proving, proof = clock(lambda: sx.certify(_cut, result.point, args))
    is_right = _is_right(result, -CUTS[name][1]) and proof.is_global
    return [seconds, proving, int(result.evaluations)] if is_right else None


def _first_cut_of_pymanopt(folder: str, name: str) -> float | None:
    """It gets SciPy's product and a hand-written gradient, which is its fastest setting."""
    import pymanopt

    start, (W, total) = _cut_problem(folder, name)
    manifold = pymanopt.manifolds.Oblique(*start.shape[1::-1])
    wrap, first = pymanopt.function.numpy(manifold), start[..., 0].T
    problem = pymanopt.Problem(
        manifold,
        wrap(lambda X: (np.vdot(X.T, W @ X.T) - total) / 4),
        euclidean_gradient=wrap(lambda X: (W @ X.T).T / 2),
    )
    tolerance = 1e-6 * np.linalg.norm(problem.riemannian_gradient(first))
    limits = {
        "max_iterations": 10**5,
        "max_cost_evaluations": 10**6,
        "max_time": 30,
        "min_step_size": 0,
    }
    optimizer = pymanopt.optimizers.ConjugateGradient(
        verbosity=0, min_gradient_norm=tolerance, **limits
    )
    seconds, end = clock(lambda: optimizer.run(problem, initial_point=first))
    return seconds if end.gradient_norm <= tolerance else None


def _gradient_over_scipy(folder: str, name: str, rounds: int) -> list:
    from stiefax.objectives.preparation import prepare

    start, args = _cut_problem(folder, name)
    cost, _ = prepare(_cut, start, args, None)
    work = {
        "ours": lambda: cost.evaluate((start,)),
        "scipy": lambda: [A @ start[..., 0] for A in (args[0], args[0].T)],
    }
    work["ours"]()
    field = {
        k: lambda f=f: float(np.mean([x for x, _ in repeated(lambda: clock(f))]))
        for k, f in work.items()
    }
    return ratios(*alternate(field, rounds).values())


def sparse_problems(effort: Effort) -> Table:
    table = Table(
        [
            "problem",
            "evaluations",
            "first call",
            "Pymanopt",
            "`certify`",
            "a gradient over SciPy's two products",
        ]
    )
    folder = str(effort.data)
    for name, (rank, _) in effort.some(CUTS):
        if graphs.text_of(effort.data, name) is None:
            continue
        field = {
            f: functools.partial(in_new_process, f, folder, name)
            for f in (_first_cut, _first_cut_of_pymanopt)
        }
        rounds = 1 if name in _SLOW_CUTS else effort.rounds
        ours, theirs = zip(*[[run() for run in field.values()] for _ in range(rounds)], strict=True)
        if None in ours:
            raise RuntimeError(f"stiefax failed the check of its answers on {name}.")
        solves, proofs, counts = map(list, zip(*ours, strict=True))
        lead, product = (
            ratios(list(theirs), solves),
            _gradient_over_scipy(folder, name, effort.rounds),
        )
        cells = duration(summary(solves)), spread(lead), duration(summary(proofs)), spread(product)
        table.add(f"max-cut of {name.split('.')[0]}, rank {rank}", counts[0], *cells)
        table.aim(f"{name}, lead", lead and lead[0], 0.6)
        table.aim(f"{name}, gradient", product[0], most=4)
    if (text := graphs.text_of(effort.data, "bcsstk13.mtx")) and not effort.toy:
        K = sparse.csr_array(scipy.io.mmread(io.StringIO(text), spmatrix=False))
        start = np.random.default_rng(0).normal(size=(K.shape[0], 5))
        seconds, result = clock(lambda: sx.minimize(lambda U, K: jnp.sum(U * (K @ U)), start, (K,)))
        time = duration([seconds] if _is_right(result, 2413.079949) else None)
        table.add("five modes of bcsstk13", result.evaluations, time, "–", "–", "–")
        table.aim("bcsstk13, seconds", seconds, most=20)
    return table
