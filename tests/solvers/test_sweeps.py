"""No CONVERGED that an independent solver refutes. As a script with N, it prints the counts."""

import collections
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax.geometry import generalized
from stiefax.terms import AtMost, Equal
from tests import oracles


def unmet(*values, reason):
    """A case that may only fail by `pytest.fail`, and so not by a false CONVERGED."""
    mark = pytest.mark.xfail(strict=True, raises=pytest.fail.Exception, reason=reason)
    return pytest.param(*values, marks=mark)


# Each is ≤ 0 just where the distance d is.
SHAPES = {
    "steep": lambda d, k: jnp.expm1(k * d),
    "flat": lambda d, k: d**3,
    "saturating": lambda d, k: jnp.tanh(k * d),
    "linear": lambda d, k: d,
    "redundant": lambda d, k: jnp.concatenate([d, 2 * d, d - 1]),
}


def constrained_cost(u, c, Q, *_):
    return c @ u + u @ Q @ u


CONSTRAINTS = {
    name: lambda u, c, Q, N, b, k, units, shape=shape: (
        shape(N @ u - b, k) * jnp.resize(units, 6 if shape is SHAPES["redundant"] else 2)
    )
    for name, shape in SHAPES.items()
}


def constraint_case(seed, dtype="float64", jit="auto"):
    """Return the status, and whether SLSQP on the plain distances refutes a CONVERGED."""
    rng, name = np.random.default_rng(seed), list(SHAPES)[seed % len(SHAPES)]
    c, Q, N = (
        rng.normal(size=5),
        0.3 * oracles.symmetric(rng, rng.normal(size=5)),
        oracles.point(rng, (5, 2)).T,
    )
    b, is_single = rng.uniform(-0.3, 0.2, 2), dtype == "float32"
    k, units = (
        rng.uniform(5, 30 if is_single else 150),
        10 ** rng.uniform(-3, 3, 2) * 10 ** rng.uniform(-3, 3),
    )
    args = jax.tree.map(lambda x: np.asarray(x, dtype), (c, Q, N, b, k, units))
    start = rng.normal(size=5).astype(dtype)
    result = sx.minimize(constrained_cost, start, args, terms=[AtMost(CONSTRAINTS[name])], jit=jit)
    if not result.converged:
        return name, sx.Status(int(result.status)).name
    u, tolerance = np.asarray(result.point, float), 3e-3 if is_single else 1e-5
    limits = [
        {"type": "eq", "fun": lambda u: u @ u - 1},
        {"type": "ineq", "fun": lambda u: b - N @ u},
    ]
    other = scipy.optimize.minimize(
        constrained_cost, u, (c, Q), method="SLSQP", constraints=limits, tol=1e-12
    )
    is_refuted = (N @ u - b).max() > tolerance or (
        other.success and other.fun < result.value - tolerance
    )
    return name, "REFUTED" if is_refuted else "CONVERGED"


def trace(U, A):
    return -jnp.sum(U * (A @ U))


def metric_case(seed, factorise=True):
    rng, form = np.random.default_rng(seed), ["dense", "sparse", "function"][seed % 3]
    A, B = (
        np.cov(rng.normal(size=(12, 40))),
        oracles.symmetric(rng, np.logspace(0, -rng.uniform(0, 10), 12)),
    )
    given = {"dense": B, "sparse": scipy.sparse.csr_array(B), "function": lambda U: B @ U}[form]
    with pytest.MonkeyPatch.context() as patch:
        if not factorise:
            patch.setattr(generalized, "_DENSE_ENTRIES", 0)
            patch.setattr(generalized, "banded_metric", lambda B: None)
        result = sx.minimize(
            trace, rng.normal(size=(12, 2)), A, constrained=sx.Generalized(given), max_steps=2000
        )
    if not result.converged:
        return form, sx.Status(int(result.status)).name
    exact = -scipy.linalg.eigvalsh(A, B)[-2:].sum()
    return form, "CONVERGED" if abs(result.value / exact - 1) < 1e-5 else "REFUTED"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "name",
    [
        *(name for name in SHAPES if name != "flat"),
        unmet("flat", reason="A constraint with no slope where it binds has no multiplier."),
    ],
)
def test_constraints_of_any_shape(name, dtype):
    first = list(SHAPES).index(name)
    outcomes = [constraint_case(first + k * len(SHAPES), dtype)[1] for k in range(3)]
    assert "REFUTED" not in outcomes
    if "CONVERGED" not in outcomes:
        pytest.fail(str(outcomes))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("factorise", [True, False])
def test_metrics_of_any_condition(factorise):
    outcomes = [metric_case(seed, factorise)[1] for seed in range(12)]
    assert "REFUTED" not in outcomes and (not factorise or set(outcomes) == {"CONVERGED"})


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_a_large_sparse_metric_is_factorised(rng, jit, is_complex):
    n, order = 700, rng.permutation(700)
    root = scipy.sparse.diags_array(
        [np.logspace(0, -4, n), np.logspace(-0.5, -4.5, n - 1) * (1j if is_complex else 1)],
        offsets=[0, 1],
    )
    B = (root @ root.conj().T).tocsr()[order][:, order]
    a, start = rng.uniform(1, 2, size=(n, 1)), oracles.gaussian(rng, (n, 2), is_complex)
    result = sx.minimize(
        lambda U: -jnp.sum(a * abs(U) ** 2), start, constrained=sx.Generalized(B), jit=jit
    )
    assert result.converged and result.feasibility < 1e-9
    assert_allclose(
        result.value, -scipy.linalg.eigvalsh(np.diag(a[:, 0]), B.toarray())[-2:].sum(), rtol=1e-7
    )


@pytest.mark.slow
def test_products_alone_own_up_to_an_ill_conditioned_metric(rng):
    b = np.r_[np.ones(598), 1e-8, 1e-7][:, None]
    result = sx.minimize(
        lambda U: -jnp.sum(U * U),
        rng.normal(size=(600, 1)),
        constrained=sx.Generalized(lambda U: b * U),
    )
    assert result.status == sx.Status.STALLED and "not factorised" in result.message


KINKS = {
    "max": (lambda u: -jnp.max(u), [1, 1, 1, 1], -1),
    "min": (lambda u: jnp.min(abs(u)), [1, 1, 1, 1], 0),
    "a tie on the way": (lambda u: -jnp.max(u), [2, 2, 1, 0.5], -1),
    "relu": (lambda u: -jnp.sum(jax.nn.relu(u[1:])) - 0.5 * u[0], [1, 0, 0, 0], -(3.25**0.5)),
    "saddle": (lambda u: 5 * jnp.max(u[:2]) - 5 * u[:2].mean() - jnp.max(u[2:]), [0, 0, 1, 1], -1),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "name",
    [
        *(name for name in KINKS if name != "saddle"),
        unmet("saddle", reason="The way down follows a kink, where a smooth method zigzags."),
    ],
)
def test_a_kink_with_a_descent_direction_is_no_answer(name, dtype, jit):
    cost, start, least = KINKS[name]
    result = sx.minimize(cost, np.array(start, dtype), jit=jit, max_steps=300)
    assert result.value < cost(oracles.polar(np.array(start, float)[:, None])[:, 0]) - 1e-5
    if result.value > least + 1e-3:
        assert not result.converged
        pytest.fail(f"It ends at {result.value}.")


def test_a_kink_that_is_a_minimum_is_kept():
    result = sx.minimize(jnp.max, -np.ones(4))
    assert result.converged and result.steps == 0


def simplex_case(seed, power, jit):
    """Tell whether the solve converged, in which case it must have the right weights."""
    a = np.sort(np.random.default_rng(seed).uniform(0, 4, 3 + seed))
    start, mask = {"u": np.ones(3), "w": np.ones(len(a)) / len(a)}, {"u": True, "w": False}
    terms = [Equal(lambda x, a: x["w"].sum() - 1), AtMost(lambda x, a: -x["w"])]
    options = {"constrained": mask, "terms": terms, "jit": jit, "max_steps": 1000}
    result = sx.minimize(lambda x, a: entropy(x, a, power), start, a, **options)

    def weights(level):
        return np.exp(2 * (level - a)) if power is None else (np.maximum(level - a, 0) / 1.5) ** 2

    exact = weights(scipy.optimize.brentq(lambda level: weights(level).sum() - 1, -20, 20))
    assert result.status != sx.Status.NON_FINITE
    if result.converged:
        assert_allclose(result.point["w"], exact, rtol=0, atol=1e-5)
    return bool(result.converged)


def entropy(x, a, power):
    return (
        x["u"][0]
        + a @ x["w"]
        + (0.5 * x["w"] @ jnp.log(x["w"]) if power is None else jnp.sum(x["w"] ** power))
    )


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "power, seeds, jit",
    [
        *((None, [seed], seed == 1) for seed in range(5)),
        (1.5, [0], False),
        (1.5, [1], True),
        unmet(1.5, [2, 3, 4], False, reason="The curvature is infinite where weights are zero."),
    ],
)
def test_a_cost_that_is_nan_outside_its_inequalities(seeds, power, jit):
    outcomes = [simplex_case(seed, power, jit) for seed in seeds]
    if not all(outcomes):
        pytest.fail(str(outcomes))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    seeds = range(int(sys.argv[1]))
    for title, case in {
        "constraints, float64": constraint_case,
        "constraints, float32": lambda seed: constraint_case(seed, "float32"),
        "metrics": metric_case,
        "metrics by products alone": lambda seed: metric_case(seed, False),
    }.items():
        print(title, sorted(collections.Counter(map(case, seeds)).items()), flush=True)
