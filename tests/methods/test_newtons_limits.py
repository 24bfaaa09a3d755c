"""A sparse Newton step keeps to the memory that there is, to `max_time` and to Ctrl-C."""

import _thread
import signal
import sys
import threading
import time
import types

import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
from numpy.testing import assert_allclose
from scipy import sparse

import stiefax as sx
from benchmarks import graphs
from stiefax.methods.newton import selection
from stiefax.objectives.preparation import prepare
from stiefax.solvers import switching
from stiefax.solvers.settings import Options
from stiefax.solvers.task import Task
from stiefax.sparse import hessian, size
from stiefax.sparse.factorisation import Factor
from tests import oracles

MASK = {"R": sx.Rotations(), "t": False}


def grid(n):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sparse.csr_array(sparse.kronsum(line, line))


@pytest.mark.parametrize("block", [1, 3])
def test_the_counted_size_is_that_of_the_factor(block):
    matrix = sparse.csr_array(sparse.kron(grid(30), 1 + np.eye(block)))
    owners = np.arange(matrix.shape[0]) // block
    counted = size.FactorSize.of(matrix.astype(bool), owners, np.bincount(owners))
    heights = 1 + np.diff(qdldl.Solver(matrix).factors()[0].indptr)
    assert counted.fill == pytest.approx(heights.sum(), rel=0.15 * (block > 1))
    assert counted.operations == pytest.approx((heights**2).sum(), rel=0.25 * (block > 1))


@pytest.mark.parametrize("seed", range(20))
def test_a_factor_that_is_used_again_has_the_inertia_of_its_matrix(seed):
    """Small integers give pivots that are exactly zero, and patterns that change."""
    rng, factor = np.random.default_rng(seed), None
    links = np.tril(rng.random((5, 5)) < 0.4, -1)
    normals = oracles.point(rng, (5, 1)) if seed % 2 else None
    basis = np.eye(5) if normals is None else np.linalg.svd(normals)[0][:, 1:]
    for _ in range(30):
        lower = links * rng.choice([-1.0, 1.0], (5, 5))
        A = lower + lower.T + np.diag(rng.choice([0, 1, 2, 3.5], 5, p=[0.05, 0.25, 0.2, 0.5]))
        factor, b = Factor(sparse.csr_array(A), None, normals, factor), rng.normal(size=5)
        reduced = basis.T @ A @ basis
        least = np.linalg.eigvalsh(reduced)[0]
        if np.linalg.eigvalsh(A)[0] > 1e-9 or least < -1e-9:
            assert factor.is_definite == (least > 0)
        if factor.is_definite and np.linalg.cond(A) < 1e9:
            assert_allclose(factor.solve(b), basis @ np.linalg.solve(reduced, b @ basis), atol=1e-9)


def test_a_solve_analyses_once_and_its_test_factorises_nothing(monkeypatch):
    graph, made, factorise = graphs.generated(150), [], Factor._factorise

    def counted(factor, matrix):
        is_definite = factorise(factor, matrix)
        made.append(factor._analysis[0])
        return is_definite

    monkeypatch.setattr(Factor, "_factorise", counted)
    start, counts = graphs.odometry(graph), []
    options = {"constrained": MASK, "callback": lambda _: counts.append(len(made))}
    result = sx.minimize(graphs.cost, start, (graph,), method=sx.Newton(), **options)
    assert result.converged and len(made) == counts[-1] >= 3
    assert len(set(map(id, made[1:]))) == 1  # the start has entries that are exactly zero


@pytest.mark.slow
def test_without_the_memory_newton_refuses_and_the_defaults_go_on(monkeypatch):
    graph = graphs.generated(100)
    inputs, options = (graphs.odometry(graph), (graph,)), {"constrained": MASK}
    wanted = sx.minimize(graphs.cost, *inputs, **options)
    monkeypatch.setattr(selection, "spare_memory", lambda: 200_000)
    with pytest.raises(ValueError, match=r"would take [\d.]+ GiB, and [\d.]+ GiB are spare"):
        sx.minimize(graphs.cost, *inputs, method=sx.Newton(), **options)
    for solve, function in (sx.minimize, graphs.cost), (sx.least_squares, graphs.residuals):
        result = solve(function, *inputs, **options)
        assert result.converged and result.method == "AdaptiveLBFGS" != wanted.method
        assert_allclose(result.value, wanted.value, rtol=1e-7)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("n", [200, 90])
def test_least_squares_does_without_a_step_that_is_too_large_or_too_slow(rng, n):
    M, start = rng.normal(size=(2, n, n))
    result = sx.least_squares(lambda U, M: U - M, oracles.polar(M + 0.1 * start), (M,), atol=1e9)
    assert result.method == "AdaptiveLBFGS"


def test_least_squares_with_a_dense_constraint():
    terms, slope = [sx.terms.Equal(jnp.sum)], np.linspace(0, 1, 2500)
    result = sx.least_squares(lambda x: x - slope, 0 * slope, constrained=False, terms=terms)
    assert_allclose(result.point, slope - 0.5, atol=1e-6)


@pytest.mark.slow
def test_the_default_leaves_a_newton_whose_matrix_is_of_no_use(monkeypatch):
    graph = graphs.generated(100)
    inputs, options = (graphs.odometry(graph), (graph,)), {"constrained": MASK}
    wanted = sx.minimize(graphs.cost, *inputs, **options)
    monkeypatch.setattr(Factor, "solve", lambda _, target: 1e-9 * target)
    result = sx.minimize(graphs.cost, *inputs, **options)
    assert result.converged and result.method == "AdaptiveLBFGS, then Newton"
    assert_allclose(result.value, wanted.value, rtol=1e-7)


@pytest.mark.slow
def test_the_default_does_not_turn_to_a_newton_that_would_not_pay(rng, monkeypatch):
    """In a relaxed max-cut of high rank, each edge is a full block of the Hessian."""
    W, asked = sparse.csr_array(grid(14) < 0).astype(float), []
    W = sparse.triu(W).multiply(rng.choice([-1, 1], W.shape))
    monkeypatch.setattr(switching, "analysis_in_evaluations", lambda _: 20)
    monkeypatch.setattr(switching, "_wait", lambda *x, f=switching._wait: asked.append(1) or f(*x))
    start = rng.normal(size=(196, 40, 1))
    result = sx.minimize(lambda Y, W: jnp.sum(Y[..., 0] * (W @ Y[..., 0])), start, (W,), rtol=1e-5)
    assert asked and result.converged and result.method == "AdaptiveLBFGS"


@pytest.fixture
def ctrl_c():
    """A process that was started in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


PHASES = {
    "pattern": (hessian.LinearMap, "pattern"),
    "colouring": (hessian, "_coloured"),
    "ordering": (size, "_ordered_graph"),
    "factorisation": (Factor, "_factorise"),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("phase", PHASES)
@pytest.mark.parametrize("call", ["least_squares", "minimize", "multistart"])
@pytest.mark.parametrize("by_ctrl_c", [True, False])
def test_each_phase_can_be_broken_off(monkeypatch, ctrl_c, phase, call, by_ctrl_c):
    """The phase does not end until the call has. For `max_time` it puts the clock forward."""
    release, clock, graph = threading.Event(), time.perf_counter, graphs.generated(100)

    def endless(*_):
        if by_ctrl_c:
            _thread.interrupt_main()
        else:
            monkeypatch.setattr(time, "perf_counter", lambda: clock() + 1e6)
        release.wait(100)
        raise AssertionError("It was waited for.")

    hessian._found.clear()
    monkeypatch.setattr(*PHASES[phase], endless)
    start, options = graphs.odometry(graph), {"constrained": MASK, "max_time": 1e5, "jit": False}
    first = graphs.cost(start, graph)
    function = graphs.residuals if call == "least_squares" else graphs.cost
    if call == "multistart":
        start, options["method"] = {k: x[None] for k, x in start.items()}, sx.Newton()
    try:
        result = getattr(sx, call)(function, start, (graph,), **options)
    except KeyboardInterrupt as interrupt:
        result = interrupt.result
    finally:
        release.set()
    result = result[0] if call == "multistart" else result
    assert result.status == (sx.Status.STOPPED if by_ctrl_c else sx.Status.MAX_TIME)
    assert graphs.cost(result.point, graph) <= first * (1 + 1e-12)
    assert result.steps > 0 or call != "minimize"


CAPPED = """
import resource, jax, jax.numpy as jnp, numpy as np, scipy.sparse, stiefax as sx
jax.config.update("jax_enable_x64", True)
K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
start, mark = np.random.default_rng(0).normal(size=(400, 300)), sx.UnitVectors(0)
def solve(**options):
    return sx.minimize(lambda U, K: jnp.sum(U * (K @ U)), start, (K,), constrained=mark, **options)
solve(max_steps=1)
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29, resource.RLIM_INFINITY))
result = solve(max_steps=100)
try:
    solve(method=sx.Newton())
except ValueError as error:
    print(result.method, result.steps, "are spare" in str(error))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_limit_on_the_memory_of_the_process_is_kept():
    assert oracles.run_python("-c", CAPPED) == "AdaptiveLBFGS 100 True\n"


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_exact_matrix_of_a_trace_couples_no_columns(rng, monkeypatch, is_complex):
    K, entries, factorise = grid(12) + sparse.diags_array(rng.random(144)), [], Factor._factorise
    monkeypatch.setattr(Factor, "_factorise", lambda f, A: entries.append(A.nnz) or factorise(f, A))
    start = oracles.point(rng, (144, 3), is_complex)
    result = sx.minimize(lambda U, K: jnp.vdot(U, K @ U).real, start, (K,), method=sx.Newton())
    assert result.converged and result.steps < 60
    assert_allclose(result.value, np.linalg.eigvalsh(K.toarray())[:3].sum(), rtol=1e-10)
    assert max(entries) <= 3 * (1 + is_complex) * sparse.tril(K).nnz


def test_newton_gets_its_most_steps_if_lbfgs_cannot_finish():
    graph = graphs.generated(100)
    cost, arrays = prepare(graphs.cost, graphs.odometry(graph), (graph,), MASK)
    state = types.SimpleNamespace(
        evaluations=40, steps=40, grad_norm=1e-4, tightening=1.0, gradient_scale=1.0
    )

    def allowance(max_steps):
        task = Task.of(cost, Options(max_steps=max_steps), (graph,), arrays)
        review = switching.next_review(task, state, switching.Review(40, (20, 1e-3)))
        return review.successor.switch_after

    assert allowance(10_000) < 40 + 200 * 2 <= allowance(200)  # a step takes two evaluations
