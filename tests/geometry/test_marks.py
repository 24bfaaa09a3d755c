"""Every mark, through every function."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import load_linnerud

import stiefax as sx
from tests import oracles
from tests.optim.training import train

KEY = jax.random.key(0)
B = 3 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
ROOT = scipy.linalg.sqrtm(B).real
D = np.arange(1.0, 7)

# The shape, the mark, and a map in NumPy from the leaf to orthonormal matrices.
MARKS = {
    "split": ((2, 3, 2), sx.Flattened(split=1), lambda X: X.reshape(2, 6).T),
    "stack": ((2, 2, 2, 3), sx.Flattened(stack=1), lambda X: X.reshape(2, 4, 3)),
    "heads": ((4, 2, 3), sx.Axes(0, -1), lambda X: X.swapaxes(0, 1)),
    "axes": ((2, 2, 3, 2), sx.Axes(2, (3, 0)), lambda X: X.transpose(1, 3, 0, 2).reshape(2, 4, 3)),
    "unit": ((3, 4), sx.UnitVectors(0), lambda X: X.T[..., None]),
    "scaled": ((4, 3), sx.Scaled(0.3, sx.UnitVectors()), lambda X: X[..., None] / 0.3),
    "diagonal": ((6, 2), sx.Generalized(D), lambda X: D[:, None] ** 0.5 * X),
    "dense": ((2, 6, 2), sx.Generalized(B), lambda X: ROOT @ X),
    "sparse": (
        (6, 2),
        sx.Scaled(2, sx.Generalized(scipy.sparse.csr_array(B))),
        lambda X: ROOT @ X / 2,
    ),
    "function": ((6,), sx.Generalized(lambda u: B @ u), lambda x: ROOT @ x[:, None]),
}
MASK = {key: x[1] for key, x in MARKS.items()}
both_fields = pytest.mark.parametrize(
    "is_complex", [False, pytest.param(True, marks=pytest.mark.slow)]
)


def whitened(tree):
    return {key: MARKS[key][2](x) for key, x in tree.items()}


def draw(rng, is_complex, keys=MARKS, count=()):
    return {key: oracles.gaussian(rng, (*count, *MARKS[key][0]), is_complex) for key in keys}


def distance(x, target):
    return sum(jax.tree.leaves(jax.tree.map(oracles.distance, whitened(x), whitened(target))))


def assert_is_nearest(x, target, atol=1e-7):
    for found, wanted in zip(
        whitened(x).values(), whitened({k: target[k] for k in x}).values(), strict=True
    ):
        assert_allclose(found, oracles.polar(wanted), atol=atol)


@both_fields
def test_geometry(rng, is_complex):
    X, Y = draw(rng, is_complex), draw(rng, is_complex)
    U = jax.jit(lambda X: sx.project(X, MASK))(X)
    assert_is_nearest(U, X, 1e-12)
    feasibility = jax.jit(lambda X: sx.feasibility(X, MASK))
    assert feasibility(U) < 1e-13
    assert_allclose(
        feasibility(X), np.linalg.norm(list(map(oracles.infeasibility, whitened(X).values())))
    )
    tangent = jax.jit(lambda X: sx.tangent(U, X, MASK))
    Z, other = tangent(Y), tangent(X)
    assert feasibility(optax.tree.add_scale(U, 1e-6, Z)) < 1e-9
    assert abs(optax.tree.vdot(optax.tree.sub(Y, Z), other).real) < 1e-12
    dtype = complex if is_complex else float
    drawn = jax.jit(
        lambda: {k: sx.random_point(KEY, x[0], dtype, constrained=x[1]) for k, x in MARKS.items()}
    )()
    assert feasibility(drawn) < 1e-13


@pytest.mark.slow
@both_fields
@pytest.mark.parametrize(
    "keys",
    [
        ("unit", "dense", "sparse", "heads", "axes"),
        pytest.param(("split", "stack", "scaled", "diagonal", "function"), marks=pytest.mark.slow),
    ],
)
def test_solving_and_classifying(rng, is_complex, keys):
    start, target, mask = (
        draw(rng, is_complex, keys),
        draw(rng, is_complex, keys),
        {k: MASK[k] for k in keys},
    )
    result = sx.minimize(distance, start, target, constrained=mask, history="points")
    assert result.converged and result.feasibility < 1e-13
    assert_is_nearest(result.point, target)
    assert_is_nearest(jax.tree.map(lambda x: x[0], result.history.point), start)
    report = sx.check_critical(distance, result.point, target, constrained=mask)
    assert report.is_critical and report.span + report.symmetry < 1e-6
    nature = sx.classify(distance, result.point, target, constrained=mask)
    assert (nature.kind, nature.nullity) == ("minimum", 0)


@pytest.mark.slow
@both_fields
def test_training(rng, is_complex):
    start, target = sx.project(draw(rng, is_complex), MASK), draw(rng, is_complex)
    rate = optax.cosine_decay_schedule(0.05, 1500)
    optimizers = [sx.optim.adam(rate, constrained=MASK)]
    if is_complex:
        optimizers += [
            sx.optim.constrain(optax.sgd(0.004, 0.9), constrained=MASK),
            sx.optim.muon(rate, constrained=MASK),
        ]
    for optimizer in optimizers:
        end = jax.tree.map(
            lambda x: x[-1], train(optimizer, lambda x: distance(x, target), start, 1500)
        )
        assert_is_nearest(end, target, 2e-3)
        assert max(map(oracles.infeasibility, whitened(end).values())) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("form", [B, lambda U: B @ U])
def test_the_critical_points_of_a_pencil(rng, form):
    options = {"constrained": sx.Generalized(form), "symmetry": "signs"}
    cost, starts = sx.costs.brockett(np.diag(D), [1.0]), rng.normal(size=(200, 6, 1))
    exact = scipy.linalg.eigvalsh(np.diag(D), B)
    assert_allclose(sx.critical_points(cost, starts, **options).values, exact)
    assert_allclose(sx.transitions(cost, starts[:5], **options).saddles.values, exact[1:2])


@pytest.mark.slow
def test_permutations_of_unit_vectors(rng):
    def energy(X):
        return (
            jnp.sum((X - np.eye(3)[0]) ** 2) + 3 * jnp.sum(X[:, 1]) ** 2 - 3 * jnp.sum(X[:, 1] ** 2)
        )

    options = {"constrained": sx.UnitVectors(), "symmetry": "permutations"}
    assert sx.map_basins(energy, rng.normal(size=(40, 2, 3)), **options).counts.tolist() == [40]


def rayleigh(U, A):
    return jnp.sum(U * (A @ U))


@pytest.mark.slow
def test_a_dense_b_takes_the_work_of_the_whitened_problem(rng, compilations):
    for condition in 1e2, 1e8:
        M, C = (
            oracles.symmetric(rng, np.geomspace(1, condition, 20)),
            oracles.symmetric(rng, np.arange(20.0)),
        )
        L, V = np.linalg.cholesky(M), oracles.point(rng, (20, 2))
        compilations.clear()
        found = sx.minimize(
            rayleigh, np.linalg.solve(L.T, V), L @ C @ L.T, constrained=sx.Generalized(M)
        )
        assert condition == 1e2 or not compilations
        exact = scipy.linalg.eigh(L @ C @ L.T, M)[1][:, :2]
        assert (
            found.converged and found.evaluations <= 1.2 * sx.minimize(rayleigh, V, C).evaluations
        )
        assert_allclose(np.linalg.svd(exact.T @ M @ found.point)[1], 1, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [lambda B: B, pytest.param(lambda B: lambda U: B @ U, marks=pytest.mark.slow)]
)
def test_derivatives_reach_b_and_a_bad_one_gets_a_status(rng, form):
    start, weights = rng.normal(size=6), rng.normal(size=6)

    @jax.jit
    def solve(M):
        result = sx.minimize(
            rayleigh, start, np.diag(D), constrained=sx.Generalized(form(M)), atol=1e-11
        )
        return result.value + weights @ result.point**2, result.status

    def exact(M):
        values, vectors = scipy.linalg.eigh(np.diag(D), M)
        return values[0] + weights @ vectors[:, 0] ** 2

    change = oracles.symmetric(rng, D)
    found = jax.jvp(solve, (B,), (change,))[1][0]
    assert_allclose(found, (exact(B + 1e-6 * change) - exact(B - 1e-6 * change)) / 2e-6, rtol=1e-6)
    for bad in B - 2 * np.eye(6), np.triu(B), B * np.nan:
        assert jax.jvp(solve, (bad,), (change,))[0][1] == sx.Status.INVALID_OPTION


@pytest.mark.slow
def test_canonical_correlations_of_linnerud(rng):
    X, Y = (x - x.mean(0) for x in load_linnerud(return_X_y=True))
    mask = sx.Generalized(X.T @ X), sx.Generalized(Y.T @ Y)
    start, weights = tuple(rng.normal(size=(2, 3, 2))), np.array([2.0, 1])
    U, V = sx.minimize(
        lambda x: -weights @ jnp.sum((X @ x[0]) * (Y @ x[1]), 0), start, constrained=mask
    ).point
    exact = np.linalg.svd(np.linalg.qr(X)[0].T @ np.linalg.qr(Y)[0])[1]
    assert_allclose(np.diag(U.T @ X.T @ Y @ V), exact[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [np.diag(np.geomspace(1, 30, 40)), lambda U: np.geomspace(1, 30, 40)[:, None] * U]
)
def test_a_preconditioner_sees_the_users_coordinates(rng, form):
    a, b, start = (
        np.geomspace(1, 1e5, 40)[:, None],
        np.geomspace(1, 30, 40)[:, None],
        rng.uniform(size=(40, 2)),
    )
    method = sx.ConjugateGradient(
        preconditioner=lambda U, Z: Z / a + 0 * jnp.log(2.01 - jnp.sum(b * U * U))
    )
    plain, helped = (
        sx.minimize(lambda U: jnp.sum(a * U * U), start, method=x, constrained=sx.Generalized(form))
        for x in (sx.ConjugateGradient(), method)
    )
    assert helped.converged and 4 * helped.evaluations < plain.evaluations
    assert_allclose(helped.value, (a / b)[:2].sum())


@pytest.mark.parametrize(
    "mark, leaf, cause",
    [
        (sx.Generalized(np.triu(B)), np.eye(6, 2), "not symmetric"),
        (sx.Generalized(scipy.sparse.csr_array(np.triu(B))), np.eye(6, 2), "not symmetric"),
        (sx.Generalized(B - 2 * np.eye(6)), np.eye(6, 2), "not positive definite"),
        (sx.Generalized(lambda U: B @ U - 2 * U), np.eye(6, 2), "not positive definite"),
        (sx.Generalized(D - 1), np.eye(6, 2), "not positive definite"),
        (sx.Generalized(B * np.nan), np.eye(6, 2), "not finite"),
        (sx.Generalized(B), np.eye(5, 2), "wrong size"),
        (sx.Generalized(lambda U: B @ U), np.eye(5, 2), "size"),
        (sx.Generalized(B), np.eye(2, 6), "as many rows"),
        (sx.Generalized(B + 0j), np.eye(6, 2), "complex"),
        (sx.Scaled(0.0), np.eye(2), "positive"),
        (sx.UnitVectors(2), np.eye(2), "out of range"),
        (sx.Flattened(split=3), np.ones((2, 2, 2)), "out of range"),
        (sx.Axes(0, 3), np.ones((2, 2, 2)), "out of range"),
        (sx.Axes((0, 2), -1), np.ones((2, 2, 2)), "names an axis twice"),
        (sx.UnitVectors(), np.eye(3, 2), r"zero vector at \[2\]"),
    ],
)
def test_a_bad_mark_names_the_leaf_and_the_cause(mark, leaf, cause):
    with pytest.raises((TypeError, ValueError), match=rf"x\['w'\].*{cause}"):
        sx.project({"w": leaf}, {"w": mark})


def test_unit_rows_without_a_mark_get_one_warning(rng):
    rows = oracles.point(rng, (2, 50, 3, 1))[..., 0]
    with pytest.warns(UserWarning, match="UnitVectors") as caught:
        sx.minimize(lambda x: x[0].sum(), list(rows), atol=1.0)
    assert len(caught) == 1


@pytest.mark.slow
@both_fields
def test_parametrize_begins_as_constrain_does_and_reaches_a_near_target(rng, is_complex):
    start = sx.project(draw(rng, is_complex), MASK)
    target = optax.tree.add_scale(start, 0.05, draw(rng, is_complex))
    in_chart, on_manifold = (
        train(wrap(optax.sgd(0.02), constrained=MASK), lambda x: distance(x, target), start, 1500)
        for wrap in (sx.optim.parametrize, sx.optim.constrain)
    )
    for key in MARKS:
        assert_allclose(in_chart[key][0], on_manifold[key][0], atol=1e-12)
    assert_is_nearest(jax.tree.map(lambda x: x[-1], in_chart), target)


@pytest.mark.slow
@pytest.mark.parametrize("mark", [sx.Rotations(), sx.Scaled(3.0), sx.Generalized(B)])
def test_parametrize_begins_as_constrain_does_on_a_square_weight(rng, mark):
    start, G = sx.random_point(KEY, (2, 6, 6), constrained=mark), rng.normal(size=(2, 6, 6))
    in_chart, on_manifold = (
        train(wrap(optax.sgd(0.1), constrained=mark), lambda U: jnp.sum(G * U), start, 1)
        for wrap in (sx.optim.parametrize, sx.optim.constrain)
    )
    assert_allclose(in_chart, on_manifold, atol=1e-12)


@pytest.mark.parametrize(
    "key, name",
    [
        ("split", r"Flattened\(split=1"),
        ("heads", r"Axes\(rows=0, columns=2"),
        ("scaled", r"Scaled\(0.3, stiefax.UnitVectors"),
    ],
)
def test_init_names_the_mark_that_would_fit(key, name):
    with pytest.raises(ValueError, match=name):
        sx.optim.adam(0.1).init(sx.random_point(KEY, MARKS[key][0], constrained=MASK[key]))


def test_masks_by_path_and_initialisers_for_stock_layers():
    marks = {"*out/kernel": sx.Flattened(), "*kernel": sx.Flattened(split=1)}
    layer = nn.MultiHeadDotProductAttention(2, kernel_init=sx.initializer(sx.Flattened(split=2)))
    params = layer.init(KEY, jnp.ones((3, 8)))
    mask = sx.by_path(marks)(params)["params"]
    assert (mask["out"]["kernel"], mask["key"]["kernel"], mask["key"]["bias"]) == (
        *marks.values(),
        False,
    )
    assert sx.feasibility(params, sx.by_path(marks)) < 1e-5
    model = sx.project(eqx.nn.MLP(3, 2, 4, 1, key=KEY), sx.by_path({"layers/0/weight": True}))
    assert (
        oracles.infeasibility(model.layers[0].weight)
        < 1e-6
        < oracles.infeasibility(model.layers[1].weight)
    )
    with pytest.raises(ValueError, match=r"'\*weight' matches no leaf.*params/key/bias"):
        sx.project(params, sx.by_path({"*weight": True}))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float64", "float32", "complex128"])
def test_a_metric_that_is_singular_up_to_rounding_is_refused(rng, dtype):
    for n in rng.integers(3, 40, 30):
        X = oracles.gaussian(rng, (500, n), dtype == "complex128") @ rng.normal(size=(n, n))
        units = 10 ** rng.uniform(-3, 3, n)
        dependent = (units * (X - X.mean(1, keepdims=True))).astype(dtype)
        start = np.eye(n, 1, dtype=dtype)
        with pytest.raises(ValueError, match="singular up to rounding"):
            sx.project(start, sx.Generalized(dependent.conj().T @ dependent))
        graded = units * oracles.symmetric(rng, np.geomspace(1, 1e4, n)) * units[:, None]
        assert np.isfinite(sx.project(start, sx.Generalized(graded.astype(dtype)))).all()


@pytest.mark.slow
def test_a_sparse_metric_that_is_singular_up_to_rounding_is_refused(rng):
    for _ in range(6):
        differences = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(699, 700))
        laplacian = differences.T @ scipy.sparse.diags_array(rng.uniform(1, 2, 699)) @ differences
        with pytest.raises(ValueError, match="singular up to rounding"):
            sx.minimize(jnp.sum, np.eye(700, 1), constrained=sx.Generalized(laplacian.tocsr()))
