"""Whole solves end alike, wherever they run and whatever has run before."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import eigvalsh

import stiefax as sx
from stiefax.execution import placement
from tests import oracles

Status, TURNED = sx.Status, "AdaptiveLBFGS, then Newton"


class Case(NamedTuple):
    cost: object
    shape: tuple
    args: tuple
    status: Status
    value: float | None = None  # from an eigensolver or a formula
    method: str = "AdaptiveLBFGS"
    options: dict = {}
    rtol: float = 1e-7


def trace(U, A):
    return jnp.sum(U * (A @ U))


def in_float32(U, A):
    return trace(U.astype("f4"), A.astype("f4")).astype("f8")


def band(n, width):
    """Return the Laplacian of a path, with faint further diagonals."""
    entries = np.r_[np.full(width - 1, -1e-9), -1, 2, -1, np.full(width - 1, -1e-9)]
    return sparse.diags_array(entries, offsets=range(-width, width + 1), shape=(n, n)).tocsr()


def modes(K):
    least = eigvalsh(K.toarray())[:2].sum()
    return Case(trace, (K.shape[0], 2), (K,), Status.CONVERGED, least, TURNED)


RNG = np.random.default_rng(0)
EASY = oracles.symmetric(RNG, np.arange(1.0, 7))
SPECTRUM = np.geomspace(1, 1e4, 30)
HARD = oracles.symmetric(RNG, SPECTRUM)
WEIGHTS = np.array([3.0, -2, 0.5, 0.1])
CASES = {
    "easy": Case(trace, (6, 2), (EASY,), Status.CONVERGED, 3),
    "sparse": modes(band(400, 1)),
    "banded": modes(band(600, 60)),
    "hard": Case(trace, (30, 2), (HARD,), Status.CONVERGED, SPECTRUM[:2].sum()),
    "atol": Case(trace, (6, 2), (EASY,), Status.CONVERGED, 3, options={"atol": 1e-7}),
    "float32 inside": Case(in_float32, (6, 2), (EASY,), Status.CONVERGED, 3, rtol=1e-5),
    # The minimum is the norm of the weights after soft thresholding.
    "terms": Case(
        jnp.dot,
        (4,),
        (WEIGHTS,),
        Status.CONVERGED,
        -(5**0.5),
        options={"terms": [sx.terms.L1(1.0)]},
    ),
    "float32 and terms": Case(
        lambda u, w: jnp.dot(u.astype("f4"), w.astype("f4")).astype("f8"),
        (4,),
        (WEIGHTS,),
        Status.CONVERGED,
        -3.0 * 0.6 - 0.8 * np.linalg.norm(WEIGHTS[1:]),
        options={"terms": [sx.terms.Equal(lambda u, _: u[:1] + 0.6)]},
        rtol=1e-4,
    ),
    "few steps": Case(trace, (30, 2), (HARD,), Status.MAX_STEPS, options={"max_steps": 9}),
    "few evaluations": Case(
        trace, (30, 2), (HARD,), Status.MAX_EVALUATIONS, options={"max_evaluations": 15}
    ),
    "not finite": Case(lambda u: jnp.log(u[0] - 2), (3,), (), Status.NON_FINITE),
}
# The number of starts, or None for `minimize`; `jit`; and the size of a batch.
WAYS = [(None, False, None), (None, True, None), (None, "auto", None)]
WAYS += [(2, "auto", None), (2, False, None), (5, True, 4)]


def ends(case, starts, count, jit, batch_size):
    options = {"jit": jit, **case.options}
    if count is None:
        return [sx.minimize(case.cost, start, case.args, **options) for start in starts[:2]]
    batch = sx.multistart(case.cost, starts[:count], case.args, batch_size=batch_size, **options)
    assert batch.method == case.method
    return [batch[0], batch[1]]


def assert_alike(names, ways, tunings, monkeypatch):
    rng, runs = np.random.default_rng(1), list(itertools.product(names, ways, tunings))
    starts, first = {name: rng.normal(size=(5, *CASES[name].shape)) for name in names}, {}
    for name, way, tuning in map(runs.__getitem__, rng.permutation(len(runs))):
        monkeypatch.setenv("STIEFAX_TUNING", tuning)
        case, results = CASES[name], ends(CASES[name], starts[name], *way)
        for result, earlier in zip(results, first.setdefault(name, results), strict=True):
            assert (result.status, result.method) == (case.status, case.method), (name, way, tuning)
            wanted = earlier.value if case.value is None else case.value
            assert_allclose(result.value, wanted, case.rtol, err_msg=f"{name} {way} {tuning}")


def test_an_easy_and_a_sparse_solve_end_alike_alone_and_among_others(monkeypatch):
    assert_alike(["atol", "sparse"], [WAYS[0], WAYS[-1]], "1", monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("names", [list(CASES)[:3], list(CASES)[3:6], list(CASES)[6:]], ids=str)
def test_every_way_gives_the_same_status_method_and_value(names, monkeypatch):
    assert_alike(names, WAYS, "01", monkeypatch)


@pytest.mark.parametrize("name", ["sparse", "banded"])
def test_the_turn_to_newton_comes_at_the_same_step_tuned_and_plain(name, rng, monkeypatch):
    case, turns = CASES[name], []
    start = rng.normal(size=case.shape)
    for tuning in "01":
        monkeypatch.setenv("STIEFAX_TUNING", tuning)
        stop = {"callback": lambda result: result.method == TURNED, "jit": False}
        turns.append(sx.minimize(case.cost, start, case.args, **stop))
    assert turns[0].method == TURNED and turns[0].evaluations == turns[1].evaluations


@pytest.mark.slow
@pytest.mark.parametrize("setting", [jax.disable_jit, jax.checking_leaks])
def test_the_settings_of_jax_for_debugging_change_no_end(setting, rng):
    for case in CASES["easy"], CASES["sparse"]:
        with setting():
            result = sx.minimize(case.cost, rng.normal(size=case.shape), case.args, jit=True)
        assert (result.status, result.method) == (case.status, case.method)


def test_a_limit_on_evaluations_ends_a_solve_at_the_same_count_on_both_paths(rng):
    start, args, _ = oracles.eigenproblem(rng)
    for most in range(1, 70):
        host, compiled = (
            sx.minimize(oracles.brockett, start, args, max_evaluations=most, jit=jit)
            for jit in (False, True)
        )
        assert (host.status, host.evaluations) == (compiled.status, compiled.evaluations)


def test_a_batch_names_the_method_of_each_start(rng):
    case = CASES["sparse"]
    minimum = np.linalg.eigh(case.args[0].toarray())[1][:, :2]
    starts = np.stack([rng.normal(size=case.shape), minimum, 0 * minimum])
    batch = sx.multistart(case.cost, starts, case.args)
    assert batch.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID_START]
    assert [batch.method, batch[0].method, batch[:2].method] == [TURNED] * 3
    assert [batch[1].method, batch[1:].method, batch[1:].best().method] == ["AdaptiveLBFGS"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("where", ["mesh", "gpu", "map_basins"])
def test_many_starts_turn_to_newton(where, rng, monkeypatch):
    case = CASES["sparse"]
    inputs = (
        case.cost,
        rng.normal(size=(45 if where == "map_basins" else 5, *case.shape)),
        case.args,
    )
    if where == "map_basins":
        batch = sx.map_basins(*inputs, method=sx.AdaptiveLBFGS(), symmetry="subspace").result
    elif where == "mesh":
        batch = sx.multistart(*inputs, mesh=jax.make_mesh((4,), ("starts",)))
    else:
        monkeypatch.setenv("STIEFAX_PLATFORM", "gpu")
        batch = sx.multistart(*inputs)
    assert batch.converged.all() and batch.method == TURNED
    assert_allclose(batch.value, case.value)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_a_sharded_point_turns_to_newton_and_comes_back_sharded(kind, rng):
    rows = jax.NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), jax.P("rows"))
    start, d = jax.device_put((rng.normal(size=(400, 2)), np.ones((400, 1))), rows)

    def cost(U, d):
        return jnp.sum((U[1:] - U[:-1]) ** 2) + jnp.sum((d * U)[::399] ** 2)

    result = sx.minimize(cost, start, (d,))
    assert result.converged and result.method == TURNED
    assert result.point.sharding.is_equivalent_to(rows, 2)
    assert_allclose(result.value, CASES["sparse"].value)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("method", [None, *oracles.METHODS, sx.GradientFlow()], ids=oracles.name)
def test_compiling_in_mid_solve_takes_no_step_and_no_evaluation_more(
    rng, method, dtype, monkeypatch, compilations
):
    start, args, _ = oracles.eigenproblem(rng, 12, 2, dtype)
    options = {"method": method, "rtol": 0, "max_steps": 6, "history": True}
    host = sx.minimize(oracles.brockett, start, args, jit=False, **options)
    monkeypatch.setattr(placement, "_INNER_LOOP", 4 / placement._EVALUATIONS_PER_COMPILATION)
    monkeypatch.setattr(placement.Account, "__init__", lambda self: setattr(self, "spent", 0.0))
    compilations.clear()
    mixed = sx.minimize(oracles.brockett, start, args, callback=lambda _: False, **options)
    assert len(compilations) <= 2  # the inner iterations, and the result for the callback
    assert (mixed.steps, mixed.evaluations) == (host.steps, host.evaluations)
    assert_allclose(mixed.history.value, host.history.value, rtol=1e4 * np.finfo(dtype).eps)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("unit", [1e-20, 1e-19, 1e-30, 1e-15])
def test_a_cost_that_underflows_stalls_and_says_so(unit, jit, rng):
    X, R = rng.normal(size=(20, 3)), np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
    result = sx.minimize(
        lambda x, X, Y: jnp.sum((X @ x[0] + x[1] - Y) ** 2),
        (np.eye(3, dtype="f4"), np.zeros(3, "f4")),
        ((unit * X).astype("f4"), (unit * (X @ R + 1)).astype("f4")),
        constrained=(sx.Rotations(), False),
        jit=jit,
    )
    if unit < 1e-15:
        assert result.status == Status.STALLED and "underflows in float32" in result.message
    else:
        assert result.converged and np.allclose(result.point[0], R, atol=1e-4)


@pytest.mark.slow
def test_float32_inside_is_measured_under_jit_and_vmap_too(rng):
    starts = rng.normal(size=(3, 6, 2))
    for cost in (
        in_float32,
        sx.external(lambda U, A: (np.vdot(U, A @ U).astype("f4"), (2 * A @ U).astype("f4"))),
    ):
        result = jax.jit(jax.vmap(lambda U, cost=cost: sx.minimize(cost, U, (EASY,))))(starts)
        assert result.converged.all()
        assert_allclose(result.value, 3, rtol=1e-5)
        check = jax.jit(lambda U, cost=cost: sx.check_critical(cost, U, (EASY,)).is_critical)
        assert check(result.point[0])
