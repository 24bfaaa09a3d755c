"""`python -m tests.test_certify N` runs the sweep on N quadratics of each form."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

import stiefax as sx
from benchmarks import graphs
from tests import oracles


def quadratic(U, H, b, unit):
    x = jnp.concatenate([U.real.ravel(), U.imag.ravel()]) if jnp.iscomplexobj(U) else U.ravel()
    return unit * (x @ H @ x + b @ x)


def sweep(shape, dtype, count):
    """Return how many points were tried and proved, at minima, saddles and random points."""
    rng, is_complex = np.random.default_rng(shape), np.dtype(dtype).kind == "c"
    size, real = np.prod(shape) * (1 + is_complex), np.finfo(dtype).dtype
    starts = oracles.point(rng, (64, *shape), is_complex)

    @jax.jit
    def ends(H, b):
        return jax.vmap(lambda x: sx.minimize(quadratic, x, (H, b, 1.0)))(starts)

    tried = proved = 0
    for _ in range(count):
        H, b = rng.normal(size=(size, size)), rng.choice([0, 0.3, 3]) * rng.normal(size=size)
        H, b = (x.astype(real).astype(float) for x in (H, b))
        result, unit = jax.tree.map(np.asarray, ends(H, b)), 10.0 ** rng.integers(-9, 10)
        minima = result.point[np.unique(result.value.round(6), return_index=True)[1]]
        least, saddle = result.value.min(), critical_point(starts[1], H, b)
        for point in *minima, saddle, starts[0]:
            args = H.astype(real), b.astype(real), unit
            proof = sx.certify(quadratic, point.astype(dtype), args)
            assert proof.lower_bound / unit <= least + 1e-11
            assert not proof.is_global or proof.value / unit <= least + 1e-4
            tried, proved = tried + 1, proved + proof.is_global
    return tried, proved


def critical_point(start, H, b):
    found = sx.critical_points(quadratic, start[None], (H, b, 1.0), jit=True)
    return np.asarray(found.points[0]) if len(found) else start


FORMS = [
    ((3, 2), np.float64),
    ((4, 1), np.float64),
    ((3, 3), np.float64),
    ((2, 4), np.float32),
    ((3, 2, 2), np.float64),
    ((3, 2), np.complex128),
]


@pytest.mark.slow
@pytest.mark.parametrize("shape, dtype", FORMS)
def test_the_bound_is_never_above_the_best_of_many_starts(shape, dtype):
    assert sweep(shape, dtype, 4)[1] > 0


@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_brockett_costs(rng, dtype):
    start, args, least = oracles.eigenproblem(rng, 8, 3, dtype)
    vectors = np.linalg.eigh(args[0])[1]
    best = sx.certify(oracles.brockett, sx.minimize(oracles.brockett, start, args).point, args)
    assert best.is_global and "Proved global" in repr(best)
    for point in vectors[:, [1, 0, 2]], vectors[:, [0, 1, 3]], start:
        proof = sx.certify(oracles.brockett, point, args)
        assert not proof.is_global and -np.inf < proof.lower_bound <= least + 1e-5
        assert "may still be global" in repr(proof)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("n", [10, 400])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_principal_components(rng, n, unit):
    X = rng.normal(size=(2 * n, n)) * np.sqrt(unit)
    vectors = np.linalg.svd(X)[2].T

    def cost(U):
        return -jnp.sum((X @ U) ** 2)

    assert sx.certify(cost, vectors[:, :3] @ oracles.point(rng, (3, 3))).is_global
    assert sx.certify(lambda W: cost(W.T), vectors[:, :3].T).is_global
    saddle = sx.certify(cost, vectors[:, [0, 1, 3]])
    assert not saddle.is_global and saddle.lower_bound <= cost(vectors[:, :3])


def test_procrustes_and_the_papers_examples(rng):
    A, B = rng.normal(size=(2, 9, 4))
    best = oracles.polar(A.T @ B)
    assert sx.certify(lambda U: oracles.distance(A @ U, B), best).is_global
    assert not sx.certify(lambda U: oracles.distance(A @ U, B), -best).is_global
    for cost, least in (oracles.CASE_I, 4), (oracles.CASE_II, 3):
        for point in oracles.PAPER_CRITICAL_POINTS[::4]:
            assert sx.certify(cost, point).is_global == np.isclose(cost(point), least)


def test_a_metric(rng):
    A, B = oracles.symmetric(rng, np.arange(6.0)), oracles.symmetric(rng, np.geomspace(1, 50, 6))
    values, vectors = scipy.linalg.eigh(A, B)
    for columns in [0, 1], [0, 2]:
        proof = sx.certify(
            lambda U: jnp.sum(U * (A @ U)), vectors[:, columns], constrained=sx.Generalized(B)
        )
        assert proof.is_global == (columns == [0, 1]) and proof.lower_bound <= values[:2].sum()


def test_a_free_leaf_that_is_unbounded():
    point, mask = (np.eye(3, 1), np.zeros(2)), (True, False)
    for cost in lambda x: x[1][0] - x[0][0, 0], lambda x: -jnp.sum(x[1] ** 2) - x[0][0, 0]:
        proof = sx.certify(cost, point, constrained=mask)
        assert proof.lower_bound == -np.inf and not proof.is_global


@pytest.mark.slow
def test_the_relaxed_cut_of_an_odd_cycle(rng):
    n = 301
    W = sparse.csr_array((np.ones(n), (np.arange(n), (np.arange(n) + 1) % n)))

    def cost(Y, W):
        return jnp.sum(Y[..., 0] * (W @ Y[..., 0]))

    start, least = oracles.point(rng, (n, 4, 1)), -n * np.cos(np.pi / n)
    proof = sx.certify(cost, sx.minimize(cost, start, (W,)).point, (W,))
    assert proof.is_global and proof.lower_bound <= least <= proof.value + 1e-9
    assert sx.certify(cost, start, (W,)).lower_bound <= least


def test_a_pose_graph_in_a_local_minimum_is_not_proved():
    graph, mask = graphs.generated(200), {"R": sx.Rotations(), "t": False}
    start = graphs.odometry(graph)
    start["R"] = sx.random_point(jax.random.key(0), (200, 2, 2), constrained=sx.Rotations())
    options = {"args": (graph,), "constrained": mask}
    stuck, best = (
        sx.minimize(graphs.cost, x, **options, method=sx.Newton())
        for x in (start, graphs.odometry(graph))
    )
    proof = sx.certify(graphs.cost, stuck.point, **options)
    assert stuck.converged and stuck.value > 2 * best.value
    assert not proof.is_global and proof.lower_bound <= best.value


@pytest.mark.parametrize(
    "cost, point, message",
    [
        (lambda U: jnp.sum(U**3), np.eye(3, 2), "degree 3.*integer_pow"),
        (lambda U: jnp.sum(jnp.exp(U)), np.eye(3, 2), "exp"),
        (lambda U: jnp.sum(jnp.abs(U)), np.eye(3, 2), "abs"),
        (lambda U: jnp.sum(jnp.where(U > 0, U, 0)), np.eye(3, 2), "degree"),
        (jnp.sum, np.ones((3, 2)), "not on the manifold"),
    ],
)
def test_refusals(cost, point, message):
    with pytest.raises(ValueError, match=message):
        sx.certify(cost, point)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for form in FORMS:
        print(form, "tried and proved:", sweep(*form, int(sys.argv[1])), flush=True)
