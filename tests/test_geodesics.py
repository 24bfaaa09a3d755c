"""Geodesics against their differential equation, arccos and SciPy's logm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import logm
from scipy.spatial.transform import Rotation

from stiefax.geodesics import distance, exp, log, mean
from tests.oracles import gaussian, point, polar, tangent

slow = pytest.mark.slow
METRICS = ["euclidean", "canonical"]


def lengths(U, Z, metric):
    whole, turn = (np.linalg.matrix_norm(X) ** 2 for X in (Z, U.conj().mT @ Z))
    return np.sqrt(whole - (metric == "canonical") * turn / 2)


def acceleration(U, Z, metric):
    """The geodesic equations of Edelman, Arias and Smith."""
    A, squares = U.conj().T @ Z, Z.conj().T @ Z
    return -U @ squares if metric == "euclidean" else -Z @ Z.conj().T @ U - U @ (A @ A + squares)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("is_complex", [False, True])
def test_exp_solves_the_geodesic_equation(metric, is_complex, rng):
    U = point(rng, (5, 3), is_complex)
    Z = tangent(U, gaussian(rng, U.shape, is_complex))

    def rate(_, y):
        U, Z = y.reshape(2, 5, 3)
        return np.ravel([Z, acceleration(U, Z, metric)])

    path = solve_ivp(rate, (0, 1), np.ravel([U, Z]), "DOP853", rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(exp(U, Z, metric), path.y[:15, -1].reshape(5, 3), atol=1e-9)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "metric, shape, is_complex",
    [
        ("euclidean", (7, 3), False),
        ("canonical", (4, 3), True),
        pytest.param("canonical", (3, 2), False, marks=slow),
        pytest.param("canonical", (3, 1), True, marks=slow),
        pytest.param("euclidean", (3, 3), True, marks=slow),
    ],
)
def test_log_undoes_exp_up_to_a_length_of_two(metric, shape, is_complex, rng):
    U = point(rng, (60, *shape), is_complex)
    Z = tangent(U, gaussian(rng, U.shape, is_complex) * rng.uniform(size=(60, 1, shape[1])) ** 3)
    Z += rng.uniform(-1, 3, (60, 1, 1)) * U @ (U.conj().mT @ Z)
    wanted = np.minimum(np.linspace(0, 4, 60), 2)
    Z *= (wanted / lengths(U, Z, metric))[:, None, None]
    V = exp(U, Z, metric)
    np.testing.assert_allclose(log(U, V, metric), Z, atol=1e-12)
    np.testing.assert_allclose(distance(U, V, metric), wanted, atol=1e-12)


def test_on_a_sphere_the_distance_is_the_angle(rng):
    for _ in range(10):
        u, v = point(rng, (2, 3, 1))[..., 0]
        assert abs(distance(u, v, "canonical") - np.arccos(u @ v)) < 1e-12
    with pytest.warns(UserWarning, match="may not be the shortest"):
        assert abs(distance(u, -u, "canonical") - np.pi) < 1e-12
    assert distance(u, u, "canonical") == 0


@pytest.mark.slow
def test_between_rotations_log_is_the_matrix_logarithm(rng):
    R, S = (Rotation.random(20, rng=rng).as_matrix() for _ in range(2))
    expected = [a @ logm(a.T @ b).real for a, b in zip(R, S, strict=True)]
    np.testing.assert_allclose(log(R, S), expected, atol=1e-10)
    with pytest.raises(ValueError, match="opposite determinants"):
        log(R, -S)
    assert np.isnan(jax.jit(log)(R, -S)).all()


@slow
@pytest.mark.parametrize("metric, is_complex", [("euclidean", True), ("canonical", False)])
def test_derivatives_agree_with_differences(metric, is_complex, rng):
    U = point(rng, (5, 3), is_complex)
    V, C = polar(U + 0.3 * gaussian(rng, U.shape, is_complex)), gaussian(rng, U.shape, is_complex)
    dU, dV = (tangent(X, gaussian(rng, U.shape, is_complex)) for X in (U, V))

    def figure(t, V):
        Z = log(U + t * dU, V + t * dV, metric)
        return jnp.vdot(C, exp(U, Z / 2, metric)).real + distance(U, V + t * dV, metric) ** 2

    both = jax.jit(jax.value_and_grad(figure))
    for W in V, U:
        difference = (both(1e-5, W)[0] - both(-1e-5, W)[0]) / 2e-5
        assert abs(both(0.0, W)[1] - difference) < 1e-7


@slow
def test_the_mean_of_angles_on_a_circle_and_its_derivative():
    def angle_of_mean(angles):
        x, y = mean(jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1))
        return jnp.arctan2(y, x)

    angle, slopes = jax.value_and_grad(angle_of_mean)(jnp.array([0.1, 0.2, 1.8]))
    np.testing.assert_allclose([angle, *slopes], [0.7, 1 / 3, 1 / 3, 1 / 3], atol=1e-10)


@slow
def test_the_mean_of_wide_points_in_float32_is_the_centre_of_their_logarithms(rng, float32):
    U = point(rng, (6, 2))
    Z = tangent(U, 0.2 * gaussian(rng, (5, 6, 2)))
    Us = exp(U.T.astype("f4"), (Z - Z.mean(axis=0)).mT.astype("f4"), "canonical")
    np.testing.assert_allclose(mean(Us, "canonical"), U.T, atol=1e-5)


@slow
def test_a_tall_point_needs_no_square_matrix(rng):
    U = point(rng, (200_000, 2))
    Z = tangent(U, gaussian(rng, U.shape) / 500)
    np.testing.assert_allclose(log(U, exp(U, Z)), Z, atol=1e-12)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: log(np.ones((3, 2)), np.eye(3, 2)), "U is not orthonormal"),
        (lambda: log(np.eye(3, 2), np.eye(3)), "must be alike"),
        (lambda: exp(np.eye(3, 2), np.eye(3, 2), "flat"), "metric must be"),
        (lambda: mean(np.zeros((0, 3, 2))), "first axis"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@slow
def test_the_mean_has_the_least_sum_of_squared_distances(rng):
    Us = polar(point(rng, (4, 2)) + 0.2 * gaussian(rng, (5, 4, 2)))
    slope = jax.jit(jax.grad(lambda M: jnp.sum(distance(M, Us) ** 2)))
    np.testing.assert_allclose(slope(Us[0]), -2 * log(Us[0], Us).sum(axis=0), atol=1e-10)
    np.testing.assert_allclose(slope(mean(Us)), 0, atol=1e-10)


def test_the_weighted_mean_of_angles():
    angles, weights = np.array([0.1, 0.5, 1.2]), np.array([1.0, 0.0, 3.0])
    points = np.stack([np.cos(angles), np.sin(angles)], axis=1)[..., None]
    centre = mean(points, weights=weights)[:, 0]
    np.testing.assert_allclose(
        np.arctan2(centre[1], centre[0]), np.average(angles, weights=weights)
    )
    with pytest.raises(ValueError, match="weights"):
        mean(points, weights=-weights)
