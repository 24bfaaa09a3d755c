import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import stiefax as sx
from tests import oracles


def quartic(u):
    return jnp.sum(u**4)


def spin_glass(u, J):
    return J @ u @ u @ u


@pytest.mark.slow
def test_a_quartic_on_the_sphere_gives_the_cube(rng, capsys):
    network = sx.transitions(quartic, rng.normal(size=(2, 3)), progress=True)
    corners = np.asarray(network.minima.points)
    assert (len(corners), len(network.saddles), network.minima.counts.sum()) == (8, 12, 2)
    middles = corners[network.edges].sum(axis=1)
    assert_allclose(
        middles / np.linalg.norm(middles, axis=1)[:, None], network.saddles.points, atol=1e-7
    )
    assert_allclose([network.barrier(*x) for x in itertools.permutations(range(8), 2)], 1 / 6)
    assert network.exhausted and "8 minima, 12 saddles" in capsys.readouterr().err
    assert len(sx.plot.disconnectivity(network).collections[0].get_segments()) == 8
    cut = sx.transitions(quartic, rng.normal(size=(2, 3)), max_searches=1)
    assert not cut.exhausted and "max_searches" in repr(cut)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost, symmetry, values",
    [
        (oracles.CASE_I, None, ([4] * 4, [5] * 8)),
        (oracles.CASE_I, "signs", ([4], [5, 5])),
        (oracles.CASE_II, "subspace", ([3], [4])),
    ],
)
def test_the_papers_saddles_on_a_mesh(rng, cost, symmetry, values):
    mesh = jax.make_mesh((2,), ("starts",))
    network = sx.transitions(cost, rng.normal(size=(3, 4, 2)), symmetry=symmetry, mesh=mesh)
    assert_allclose(network.minima.values, values[0])
    assert_allclose(network.saddles.values, values[1])
    assert (network.edges >= 0).all()


@pytest.mark.slow
def test_a_spin_glass_yields_every_saddle_for_a_tenth_of_the_work(rng):
    J, starts = rng.normal(size=(10, 10, 10)), rng.normal(size=(100_000, 10))
    network, found = (
        sx.transitions(spin_glass, starts[:200], J),
        sx.critical_points(spin_glass, starts, J),
    )
    gaps = np.abs(found[found.index == 1].points[:, None] - network.saddles.points).max(axis=-1)
    assert (
        gaps.min(axis=1).max() < 1e-6 and 10 * network.evaluations < found.result.evaluations.sum()
    )
    assert "local minimum of ‖∂G‖" in repr(found) and "Entries by index" in repr(found)
    # Floyd and Warshall's lowest paths.
    heights = np.full((len(network.minima),) * 2, np.inf)
    for (i, j), value in zip(network.edges, network.saddles.values, strict=True):
        heights[i, j] = heights[j, i] = min(heights[i, j], value)
    for k in range(len(heights)):
        heights = np.minimum(heights, np.maximum(heights[:, k, None], heights[k]))
    for i, j in itertools.permutations(range(len(heights)), 2):
        assert_allclose(network.barrier(i, j), heights[i, j] - network.minima.values[i])


@pytest.mark.slow
def test_the_gradient_flow_ends_where_an_ode_solver_does(rng):
    J, starts = rng.normal(size=(20, 20, 20)), oracles.point(rng, (100, 20, 1))[..., 0]
    S = J + J.transpose(1, 0, 2) + J.transpose(2, 0, 1)

    def velocity(_, flat):
        u = flat.reshape(starts.shape)
        g = np.einsum("ijk,sj,sk->si", S, u, u, optimize=True)
        return (u * (np.sum(u * g, 1) / np.sum(u * u, 1))[:, None] - g).ravel()

    ends = solve_ivp(velocity, (0, 30), starts.ravel(), rtol=1e-7, atol=1e-9).y[:, -1]
    result = sx.multistart(spin_glass, starts, J, method=sx.GradientFlow())
    assert result.converged.all() and result.evaluations.mean() < 250
    assert np.sum(np.abs(result.point - ends.reshape(starts.shape)).max(axis=1) < 1e-2) >= 99
