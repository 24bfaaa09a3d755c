import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose
from scipy import sparse

import stiefax as sx
from benchmarks import graphs
from stiefax.methods.newton import selection
from stiefax.objectives.objective import Objective
from stiefax.objectives.preparation import prepare
from stiefax.sparse import hessian as sparse_hessian
from stiefax.sparse.factorisation import Factor
from stiefax.tracing.host import to_host
from tests import oracles

MASK = {"R": sx.Rotations(), "t": False}


def solve(graph, start=None, cost=graphs.cost, **options):
    start = graphs.odometry(graph) if start is None else start
    return sx.minimize(cost, start, (graph,), constrained=MASK, **options)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("d", [2, 3])
def test_the_default_turns_to_newton_on_a_pose_graph(d):
    graph = graphs.generated(200, d)
    result, reference = solve(graph), solve(graph, method=sx.LBFGS(), max_steps=50_000)
    assert result.converged and result.method == "AdaptiveLBFGS, then Newton"
    assert result.value == pytest.approx(float(reference.value), rel=1e-7)
    assert result.evaluations < 0.7 * reference.evaluations
    assert sx.certify(graphs.cost, result.point, (graph,), constrained=MASK).is_global
    fitted = sx.least_squares(graphs.residuals, graphs.odometry(graph), (graph,), constrained=MASK)
    assert fitted.converged and fitted.value == pytest.approx(float(result.value), rel=1e-9)
    assert fitted.steps < 20


def test_order_and_units_do_not_matter(rng):
    graph = graphs.generated(200)
    start, expected = graphs.odometry(graph), solve(graph, method=sx.Newton())
    names, order = rng.permutation(200), rng.permutation(len(graph.tails))
    other = graphs.PoseGraph(*(x[order] for x in graph))
    other = other._replace(
        tails=names[other.tails],
        heads=names[other.heads],
        translations=1000 * other.translations,
        translation_weights=other.translation_weights / 1e6,
    )
    back = np.argsort(names)
    result = solve(other, {"R": start["R"][back], "t": 1000 * start["t"][back]})
    assert result.converged and result.value == pytest.approx(float(expected.value), rel=1e-9)
    assert result.steps < 150


def robust(x, graph):
    return sum(jnp.log1p(r**2).sum() for r in graphs.residuals(x, graph))


def angles(x, graph):
    E = (x["R"][graph.tails] @ graph.rotations).mT @ x["R"][graph.heads]
    turned = graph.rotation_weights @ jnp.arctan2(E[:, 1, 0], E[:, 0, 0]) ** 2
    return 2 * turned + (graphs.residuals(x, graph)[1] ** 2).sum() / 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("cost", [angles, robust])
def test_a_cost_that_is_not_quadratic(cost):
    graph = graphs.generated(150)
    result = solve(graph, cost=cost)
    assert result.converged and "Newton" in result.method and result.steps < 200
    polished = solve(graph, result.point, cost, method=sx.LBFGS(), rtol=0, max_steps=100)
    assert result.value == pytest.approx(float(polished.value), rel=1e-8)


@pytest.mark.slow
def test_sparse_steps_in_a_compiled_loop():
    graph = graphs.generated(100)
    expected = solve(graph, method=sx.Newton())
    traced = jax.jit(lambda start: solve(graph, start, method=sx.Newton()))(graphs.odometry(graph))
    for result in traced, solve(graph, method=sx.Newton(), jit=True):
        assert result.converged and result.value == pytest.approx(float(expected.value), rel=1e-10)


def chain(x):
    return jnp.sum(jnp.abs(x[1:] - 0.9 * x[:-1]) ** 2) + jnp.sum(x[::7].real ** 3)


_i, _j = np.random.default_rng(0).integers(120, size=(2, 200))
_W = sparse.random_array((120, 120), density=0.01, rng=0, format="csr")
SPARSE_COSTS = {
    "slices": chain,
    "gathers": lambda x: jnp.sum(jnp.cos(jnp.sum(x[_i] * x[_j].conj(), (1, 2)).real)),
    "scatter": lambda x: jnp.sum(jnp.abs(jnp.zeros_like(x).at[_i].add(x[_j])) ** 4),
    "roll": lambda x: jnp.sum(jnp.where(x.real > 0, x * jnp.roll(x, 3, 0), x**3).real),
    "matmul": lambda x: jnp.sum(jnp.abs(x[_i].mT @ x[_j]) ** 2),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("name", SPARSE_COSTS)
def test_the_assembled_hessian_is_that_of_jax(rng, name, is_complex):
    cost, x = SPARSE_COSTS[name], oracles.gaussian(rng, (120, 2, 1), is_complex)
    objective = to_host(prepare(cost, x, (), False)[0])
    hessian = sparse_hessian.sparse_hessian(objective, Objective.hessian_product, 100)
    point = objective.space.pack([x])
    entries = hessian.entries(lambda v: objective.hessian_product(point, v), point, np.float64)
    parts = np.stack([x.real, x.imag], -1) if is_complex else x
    real = (lambda y: cost(y[..., 0] + 1j * y[..., 1])) if is_complex else cost
    expected = np.reshape(jax.jit(jax.hessian(real))(parts), (parts.size,) * 2)
    found = hessian.matrix(entries).toarray()
    assert_allclose(np.linalg.eigvalsh(found), np.linalg.eigvalsh(expected), atol=1e-9)
    assert hessian.products < parts.size / 2


def test_a_wrong_pattern_only_slows_a_solve(rng, monkeypatch):
    x0 = oracles.point(rng, (80, 3, 1))

    def cost(x):
        return jnp.sum((x[1:] - x[:-1]) ** 2) + jnp.sum((x - x0[0]) ** 2)

    right = sx.minimize(cost, x0, method=sx.Newton())
    diagonal = to_host(prepare(lambda x: jnp.sum(x**4), x0, (), None)[0])
    system = selection.sparse_system(diagonal, Objective.hessian_product, 100)
    monkeypatch.setattr(selection, "sparse_system", lambda *_: system)
    wrong = sx.minimize(lambda x: cost(x), x0, method=sx.Newton())
    assert right.converged and wrong.converged and wrong.steps > right.steps
    assert_allclose(wrong.point, right.point, atol=1e-5)


def test_a_large_dense_hessian_is_refused_and_the_default_stays(rng):
    A, x0 = oracles.symmetric(rng, np.geomspace(1, 1e3, 300)), rng.normal(size=(300, 10))
    with pytest.raises(ValueError, match=r"dense.*3,000 unknowns.*GiB"):
        sx.minimize(lambda U: jnp.sum(U * (A @ U)), x0, method=sx.Newton())
    with pytest.raises(ValueError, match="dense"):
        sx.minimize(lambda x: jnp.sum(jnp.fft.fft(x.ravel()).real ** 4), x0, method=sx.Newton())
    result = sx.minimize(lambda U: jnp.sum(U * (A @ U)), x0, max_steps=150)
    assert result.method == "AdaptiveLBFGS"


@pytest.mark.slow
def test_the_lowest_modes_of_a_stiff_sparse_matrix(rng):
    n = 600
    T = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    K = T @ sparse.diags_array(np.geomspace(1, 10, n)) @ T * 1e6
    result = sx.minimize(lambda U, K: jnp.sum(U * (K @ U)), rng.normal(size=(n, 3)), (K,))
    assert result.converged and "Newton" in result.method
    assert result.value == pytest.approx(scipy.linalg.eigvalsh(K.toarray())[:3].sum(), rel=1e-5)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", [float, complex])
def test_dense_steps_under_vmap(rng, dtype):
    start, args, least = oracles.eigenproblem(rng, 5, 2, dtype)
    starts = oracles.point(rng, (4, *start.shape), dtype is complex)
    result = jax.vmap(lambda x: sx.minimize(oracles.brockett, x, args, method=sx.Newton()))(starts)
    assert result.converged.all() and result.steps.max() < 40
    assert_allclose(result.value, least)


@pytest.mark.parametrize("least", [0.0, 1e-300, 1e-17, 1e-16, 1e-15])
def test_a_schur_complement_that_rounds_to_a_singular_one_raises_nothing(least):
    normals = np.array([[1.0, 1], [1, -1], [0, 0]]) / 2**0.5
    factor = Factor(sparse.diags_array([least, 1, 2]), np.arange(3), normals)
    if factor.is_definite:
        assert_allclose(factor.solve(np.array([0.0, 0, 1])), [0, 0, 0.5])


def test_sparse_products_and_their_derivatives(rng):
    x = rng.normal(size=(120, 6))
    objective = to_host(prepare(lambda x, W: jnp.sum(jnp.sin(W @ x)), x, (_W,), False)[0])
    value, _, gradient = objective.evaluate(objective.space.pack([x]))
    assert value == pytest.approx(np.sin(_W @ x).sum())
    assert_allclose(objective.space.unpack(gradient), _W.T @ np.cos(_W @ x), atol=1e-12)


class TestRotations:
    def test_random_ones_are_uniform(self):
        R = np.asarray(
            sx.random_point(jax.random.key(0), (50_000, 3, 3), constrained=sx.Rotations())
        )
        assert_allclose(np.linalg.det(R), 1)
        angle = np.arccos((np.trace(R, axis1=1, axis2=2) - 1) / 2)
        assert scipy.stats.kstest(angle, lambda t: (t - np.sin(t)) / np.pi).pvalue > 0.01

    def test_the_projection_is_kabschs(self, rng):
        X = rng.normal(size=(20, 3, 3))
        left, _, right = np.linalg.svd(X)
        left[..., -1] *= np.linalg.det(left @ right)[:, None]
        for project in sx.project, jax.jit(sx.project, static_argnums=1):
            assert_allclose(project(X, sx.Rotations()), left @ right, atol=1e-10)

    @pytest.mark.parametrize("method", oracles.METHODS, ids=oracles.name)
    def test_a_solve_from_a_reflection_ends_at_the_best_rotation(self, rng, method):
        target, start = (
            np.diag([3.0, 2.0, -1.0]),
            -scipy.linalg.expm(np.cross(np.eye(3), [0.3] * 3)),
        )
        result = sx.minimize(
            oracles.distance, start, (target,), constrained=sx.Rotations(), method=method
        )
        assert result.converged
        assert_allclose(result.point, np.eye(3), atol=1e-5)

    def test_a_matrix_that_is_not_square_is_refused(self):
        with pytest.raises(ValueError, match="square"):
            sx.project(np.ones((3, 2)), sx.Rotations())
