"""Terms with the rest of the library: transformations, watching, landscapes and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import stiefax as sx
from stiefax.terms import L1, L21, AtMost, Equal, Max, Proximal

B, START = np.array([3.0, -0.5, 2.0, 0.2]), np.ones(4)


def linear(u, b):
    return -b @ u


def shrunk(b, weight):
    """The minimum of −⟨b, u⟩ + weight·‖u‖₁ on the sphere, with its value and its dual."""
    soft = b - jnp.clip(b, -weight, weight)
    return soft / jnp.linalg.norm(soft), -jnp.linalg.norm(soft), b - soft


@pytest.mark.slow
@pytest.mark.parametrize("of", [None, lambda u, b: 1.0 * u], ids=["point", "function"])
def test_derivatives_are_those_of_the_closed_form(of):
    def solved(b, weight):
        result = sx.minimize(linear, START, b, terms=[L1(weight, of)])
        return result.point, result.value, result.duals[0]

    ours, theirs = (jax.jacrev(f, (0, 1))(B, 1.0) for f in (solved, shrunk))
    for x, y in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(x, y, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("level, slope", [(0.6, 0.75), (0.9, 0.0)])
def test_an_inequality_has_a_derivative_only_while_it_is_active(level, slope):
    point, change = _bounded_jvp(level)
    np.testing.assert_allclose(change, [slope > 0, -slope, 0], atol=1e-6)
    assert point[0] == pytest.approx(min(level, 0.8))


@jax.jit
def _bounded_jvp(level):
    def solved(level):
        terms = [AtMost(lambda u, b: u[0] - level)]
        return sx.minimize(linear, np.ones(3), np.array([4.0, 3, 0]), terms=terms).point

    return jax.jvp(solved, (level,), (1.0,))


@pytest.mark.slow
def test_vmap_over_weights_gives_a_status_for_a_bad_one():
    weights = jnp.array([0.1, 1.0, -1.0, jnp.nan])
    result = jax.jit(jax.vmap(lambda w: sx.minimize(linear, START, B, terms=[L1(w)])))(weights)
    assert result.status.tolist() == [0, 0, sx.Status.INVALID_OPTION, sx.Status.INVALID_OPTION]
    np.testing.assert_allclose(result.point[:2], [shrunk(B, w)[0] for w in weights[:2]], rtol=1e-7)


@pytest.mark.slow
def test_watching_shows_the_value_with_its_terms():
    def solve(**options):
        def cost(u, b):
            return linear(u, b), u.sum()

        return sx.minimize(
            cost, START, B, terms=[L1(1.0)], has_aux=True, history="points", **options
        )

    seen = []
    result = solve(callback=lambda result: seen.append(result.value), progress=True)
    values = [linear(u, B) + np.abs(u).sum() for u in result.history.point]
    np.testing.assert_allclose(result.history.value, values, atol=1e-12)
    np.testing.assert_allclose(seen, values[1:], atol=1e-7)
    assert result.converged and result.aux == pytest.approx(result.point.sum())
    assert result.history.evaluations[-1] == result.evaluations
    assert solve(callback=lambda _: True).status == sx.Status.STOPPED
    for limit in 30, 31:
        short = solve(max_evaluations=limit)
        assert short.status == sx.Status.MAX_EVALUATIONS and short.evaluations <= limit


@pytest.mark.slow
def test_the_basins_of_a_sparse_problem_are_the_axes():
    d = np.array([1.0, 1.2, 1.4])
    starts = sx.random_point(jax.random.key(0), (60, 3, 1))
    table = sx.map_basins(lambda u: -d @ u[:, 0] ** 2, starts, terms=[L1(1.0)], symmetry="signs")
    np.testing.assert_allclose(table.values, [-0.4, -0.2, 0], atol=1e-12)
    assert table.counts.sum() == 60 and (table.kinds == "minimum").all() and not table.nullity.any()


@pytest.mark.slow
def test_the_basins_of_a_minimax_problem_are_the_corners_of_a_cube():
    starts = sx.random_point(jax.random.key(0), (100, 3, 1))
    table = sx.map_basins(lambda u: 0.0, starts, terms=[Max(lambda u: u**2)])
    np.testing.assert_allclose(table.values, [1 / 3] * 8, atol=1e-8)
    assert table.counts.sum() == 100 and not table.index.any() and not table.nullity.any()


@pytest.mark.slow
def test_a_nan_in_a_term_is_one_in_the_cost():
    terms = [AtMost(lambda u, b: -jnp.log(u[1]) - 2)]
    assert sx.minimize(linear, -START, B, terms=terms).status == sx.Status.NON_FINITE
    result = sx.minimize(linear, START, B, terms=terms)
    assert result.converged and result.point[1] == pytest.approx(np.exp(-2))


@pytest.mark.parametrize(
    "terms, error, words",
    [
        (lambda: [L1(-1.0)], ValueError, "not negative"),
        (lambda: [L1(jnp.abs)], TypeError, "weight first"),
        (lambda: [L1(np.ones(3))], ValueError, "broadcasts"),
        (lambda: [L21(1.0, axis=1)], ValueError, "out of range"),
        (lambda: [AtMost(lambda u, b: 1j * u)], TypeError, "complex.*real part"),
        (lambda: [Max(lambda u, b: 1j * u)], TypeError, "complex"),
        (lambda: [AtMost(lambda u, b: u < 1)], TypeError, "difference"),
        (lambda: [Equal(lambda u, b: (u, u))], TypeError, "one array"),
        (lambda: [Equal(lambda u: u)], TypeError, r"of\(x, \*args\)"),
        (lambda: [Proximal(jnp.sum, lambda z, t: z[1:])], ValueError, r"prox.*shape.*\(4,\)"),
        (lambda: [Proximal(jnp.abs, lambda z, t: z)], ValueError, "one real number"),
        (lambda: [lambda u, b: u], TypeError, r"terms\[0\].*Equal\(function\)"),
        (lambda: jnp.abs, TypeError, "must be a list"),
    ],
)
def test_a_bad_term_is_told_what_to_change(terms, error, words):
    with pytest.raises(error, match=words):
        sx.minimize(linear, START, B, terms=terms())


@pytest.mark.parametrize("search", [sx.critical_points, sx.transitions])
def test_a_search_for_saddles_refuses_terms_by_name(search):
    with pytest.raises(TypeError, match=f"{search.__name__} takes no terms"):
        search(linear, START[None, :, None], B, terms=[L1(1.0)])


@pytest.mark.slow
def test_a_stall_on_a_kink_points_to_terms():
    result = sx.minimize(lambda u, b: linear(u, b) + jnp.abs(u).sum(), START, B)
    assert result.status == sx.Status.STALLED and "terms=" in result.message
    assert result.violation == 0 and result.duals == ()
