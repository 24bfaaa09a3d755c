import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests import oracles
from tests.oracles import CASE_I, CASE_II, METHODS, RETRACTIONS, name

FORMS = {
    "wide": ((2, 4), True),
    "stack": ((2, 3, 2), True),
    "kernel": ((2, 2, 3), sx.Flattened()),
    "free": ((2, 3), False),
}


def nearest(name, X):
    if name == "free":
        return X
    matrix = X.reshape(-1, X.shape[-1]) if name == "kernel" else X
    return oracles.polar(matrix).reshape(X.shape)


def total_distance(x, targets):
    return sum(oracles.distance(x[key], targets[key]) for key in x)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, sx.LBFGS(1, sx.Polar())], ids=name)
def test_every_form_of_leaf_at_once(rng, method, strict):
    def draw():
        return {k: oracles.gaussian(rng, (2, *form[0]), k == "wide") for k, form in FORMS.items()}

    mask, targets = (
        {key: form[1] for key, form in FORMS.items()},
        {k: x[0] for k, x in draw().items()},
    )
    result = sx.multistart(total_distance, draw(), targets, method=method, constrained=mask)
    assert result.converged.all() and result.method == name(method)
    for key, target in targets.items():
        assert_allclose(np.asarray(result.point[key]) - nearest(key, target), 0, atol=1e-7)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize("retraction", RETRACTIONS, ids=name)
def test_every_retraction_finds_complex_eigenvectors_under_vmap(rng, method, retraction):
    _, (A, mu), least = oracles.eigenproblem(rng, dtype=complex)
    method = dataclasses.replace(method, retraction=retraction)
    solve = jax.vmap(lambda U: sx.minimize(oracles.brockett, U, (A, mu), method=method))
    result = solve(oracles.point(rng, (6, 8, 3), True))
    assert result.converged.all()
    assert_allclose(result.value, least)
    assert_allclose(np.abs(A @ result.point - result.point * np.arange(1, 4)), 0, atol=1e-6)


@pytest.mark.slow
def test_truncated_svd_over_a_pair(rng):
    M, weights = rng.normal(size=(7, 5)), np.array([2.0, 1.0])
    start = rng.normal(size=(7, 2)), rng.normal(size=(5, 2))
    U, V = sx.minimize(lambda x: -jnp.diag(x[0].T @ M @ x[1]) @ weights, start).point
    assert_allclose(U.T @ M @ V, np.diag(np.linalg.svd(M)[1][:2]), atol=1e-7)


@pytest.mark.slow
def test_rigid_alignment_with_a_free_translation(rng):
    X, R, t = rng.normal(size=(40, 3)), oracles.point(rng, (3, 3)), 100 * rng.normal(size=3)
    start = {"R": np.eye(3) * np.linalg.det(R), "t": np.zeros(3)}
    result = sx.minimize(
        lambda x: oracles.distance(X @ x["R"] + x["t"], X @ R + t),
        start,
        constrained=lambda x: jax.tree.map(lambda leaf: leaf.ndim == 2, x),
    )
    assert result.converged
    assert_allclose(result.point["R"], R, atol=1e-7)
    assert_allclose(result.point["t"], t, atol=1e-6)


@pytest.mark.slow
def test_unitary_procrustes(rng):
    A, B = oracles.gaussian(rng, (2, 9, 4), True)
    result = sx.minimize(sx.costs.procrustes(A, B), oracles.point(rng, (4, 4), True))
    assert_allclose(result.point, oracles.polar(A.conj().T @ B), atol=1e-7)


@pytest.mark.slow
def test_leaves_keep_their_own_precision(rng, strict):
    targets = [oracles.point(rng, (4, 2)).astype(dtype) for dtype in ("float32", "float64")]

    def cost(x):
        return sum(oracles.distance(*pair).astype(float) for pair in zip(x, targets, strict=True))

    result = sx.minimize(cost, [np.eye(4, 2, dtype=x.dtype) for x in targets])
    assert result.converged and [x.dtype for x in result.point] == ["float32", "float64"]


@pytest.mark.slow
def test_trust_region_leaves_every_saddle_and_no_minimum():
    for start in [oracles.PAPER_STARTS[2], *oracles.PAPER_CRITICAL_POINTS]:
        result = sx.minimize(CASE_I, start, method=sx.TrustRegion())
        assert result.converged and (result.steps == 0) == (CASE_I(start) == 4)
        assert_allclose(result.value, 4)
    flat = sx.minimize(CASE_II, np.eye(4, 2), method=sx.TrustRegion())
    assert flat.converged and flat.steps == 0


@pytest.mark.slow
def test_trust_region_leaves_a_shallow_saddle_in_many_dimensions():
    a = np.linspace(1, 100, 500)
    a[0] = a[1] - 1e-3
    result = sx.minimize(lambda u: u @ (a * u), np.eye(500)[1], method=sx.TrustRegion())
    assert_allclose(abs(result.point[0]), 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sx.LBFGS, sx.ConjugateGradient, sx.TrustRegion])
def test_a_preconditioner_cuts_the_work_fivefold(rng, kind):
    a, start = np.geomspace(1, 1e4, 100)[:, None], rng.uniform(size=(100, 2))
    plain, helped = (
        sx.minimize(lambda U: jnp.sum(a * U * U), start, method=kind(preconditioner=inverse))
        for inverse in (None, lambda U, Z: Z / a)
    )
    assert plain.converged and helped.converged
    assert_allclose(helped.value, a[:2].sum())
    assert 5 * helped.evaluations < plain.evaluations


@pytest.mark.slow
def test_history_aux_and_summary(rng):
    start, args, _ = oracles.eigenproblem(rng)

    def cost(U, *args):
        return oracles.brockett(U, *args), {"corner": U[0, 0], "count": jnp.sum(U > 0)}

    def solve(start):
        return sx.minimize(cost, start, args, has_aux=True, history="points", max_steps=200)

    result, padded = solve(start), jax.jit(solve)(start)
    assert result.aux == {"corner": result.point[0, 0], "count": np.sum(result.point > 0)}
    assert len(result.history.value) == result.steps + 1 < result.evaluations
    assert_allclose(result.history.value, [cost(U, *args)[0] for U in result.history.point])
    assert (np.diff(result.history.value) < 1e-13).all()
    assert np.isnan(padded.history.value[padded.steps + 1 :]).all()
    assert "Converged" in repr(result) and "LBFGS" in repr(result) and len(repr(result)) < 250


def test_progress_shows_a_bar(capfd):
    result = sx.minimize(CASE_I, oracles.PAPER_STARTS[1], progress=True)
    jax.effects_barrier()
    assert f"{result.steps} steps" in capfd.readouterr().err


@pytest.mark.slow
def test_like_leaves_share_one_stack_and_keep_their_own_scale(rng):
    targets, weights = oracles.point(rng, (12, 4, 2)), np.geomspace(1e-4, 1e4, 12)

    def solve(starts):
        return sx.minimize(
            lambda x: weights[: len(x)] @ jnp.sum((jnp.stack(x) - targets[: len(x)]) ** 2, (1, 2)),
            starts,
        )

    starts = list(oracles.point(rng, (12, 4, 2)))
    assert_allclose(solve(starts).point, targets, atol=1e-7)
    few, many = (str(jax.make_jaxpr(solve)(starts[:k])).count("while") for k in (2, 12))
    assert few == many
    starts[7] = np.ones((4, 2))
    with pytest.raises(ValueError, match=r"x0\[7\] is rank-deficient"):
        solve(starts)
