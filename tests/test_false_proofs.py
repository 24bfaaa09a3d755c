"""No bound is above a value that the cost takes, and no proof is false.

`python -m tests.test_false_proofs N` runs the sweep of styles with N seeds.
"""

import collections
import itertools
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from jax import lax
from scipy.spatial.transform import Rotation

import stiefax as sx
from stiefax._scan import released_scan
from stiefax.certificates import quadratic
from stiefax.sparse.hessian import SparseHessian
from stiefax.tracing import widening

N = 5
UNITS = np.eye(N)
ROWS, COLUMNS = np.indices((N, N)).reshape(2, -1)
POSE = sx.Rotations(), False


def in_a_ref(u, H):
    total = jax.new_ref(jnp.zeros((), u.dtype))

    def add(i, _):
        total[...] += u[i] * (H @ u)[i]

    lax.fori_loop(0, N, add, None)
    return total[...]


def with_noise(u, H):
    """The draws differ with the precision, and cancel only if they are not made again."""
    drawn = jax.random.normal(jax.random.key(0), (N, N), u.dtype)
    with jax.ensure_compile_time_eval():
        known = np.asarray(jax.random.normal(jax.random.key(0), (N, N), u.dtype))
    return u @ (H + drawn - known) @ u


def stored(x):
    ref = jax.new_ref(jnp.zeros_like(x))
    ref[...] += x
    return ref[...]


# Each is uᵀHu, whatever its derivative may be.
STYLES = {
    "product": lambda u, H: u @ H @ u,
    "python loop": lambda u, H: sum(u[i] * H[i] @ u for i in range(N)),
    "gather": lambda u, H: jnp.sum(H.ravel() * u[ROWS] * u[COLUMNS]),
    "scatter": lambda u, H: u @ jnp.zeros_like(u).at[ROWS].add(H.ravel() * u[COLUMNS]),
    "scan": lambda u, H: lax.scan(lambda c, x: (c + x[0] * x[1] @ u, 0), 0 * u[0], (u, H))[0],
    "cond": lambda u, H: lax.cond(H[0, 0] > 0, lambda: u @ H @ u, lambda: (H @ u) @ u),
    "checkpoint": jax.checkpoint(jax.jit(lambda u, H: jnp.einsum("i,ij,j", u, H, u))),
    "convolution": lambda u, H: u @ lax.conv(u[None, None], H[:, None], (1,), "VALID").ravel(),
    "fft": lambda u, H: jnp.vdot(jnp.fft.fft(u), jnp.fft.fft(H @ u)).real / N,
    "solve": lambda u, H: 2 * u @ jnp.linalg.solve(2 * jnp.eye(N, dtype=u.dtype), H @ u),
    "ref": in_a_ref,
    "random": with_noise,
    "float32": lambda u, H: u @ H @ u.astype("f4").astype(u.dtype),
    "offset": lambda u, H: (u @ H @ u + 30) - 30,
    "surrogate": lambda u, H: lax.map(lambda u: optax.scale_gradient(u @ H @ u, -1.0), u[None])[0],
}
# These differ from it, if only in a small part of the sphere, or only by rounding.
HIDDEN = {
    "bump": lambda u, at: -9 * jnp.exp(-400 * jnp.sum((u - at) ** 2)),
    "hinge in a ref": lambda u, at: stored(-9e3 * jnp.maximum(u @ at - 0.999, 0)),
    "int4": lambda u, at: -9 * (1.01 * u @ at).astype(jnp.int4).astype(u.dtype),
    "bfloat16": lambda u, at: 30 * ((u @ at).astype("bfloat16").astype(u.dtype) - u @ at),
    "absorbed": lambda u, at: 9 * (((u @ at) ** 2 + 1e17) - 1e17 - (u @ at) ** 2),
    "index": lambda u, at: -9 * u[np.array([N])][0] ** 2,
}


def sphere_minimiser(H, b):
    """Solve the secular equation (Nocedal and Wright, section 4.3)."""
    values, vectors = np.linalg.eigh(H + H.T)

    def point(shift):
        return -vectors @ (b @ vectors / (values - values[0] + shift))

    return point(
        scipy.optimize.brentq(lambda s: np.linalg.norm(point(s)) - 1, 1e-14, 1e3, xtol=1e-15)
    )


def outcome(style, hidden, dtype, seed):
    """Certify the quadratic's minimiser and another point, and check both against other values."""
    rng = np.random.default_rng(seed)
    H, b, at = (rng.normal(size=shape).astype(dtype) for shape in ((N, N), N, N))
    unit, length = 2.0 ** rng.integers(-20, 20, 2)
    shift, at = float(rng.choice([0, 10])), at / np.linalg.norm(at)

    def cost(x, H, b, at, unit, length, shift):
        u, t = x
        value = STYLES[style](u, H) + b @ u + jnp.sum((t / length - u[:2]) ** 2) + shift
        return unit * (value + (HIDDEN[hidden](u, at) if hidden else 0))

    args, best = (H, b, at, float(unit), float(length), shift), sphere_minimiser(H * np.ones(1), b)
    us = np.r_[
        [best, at, UNITS[-1]], best + 10 ** rng.uniform(-8, 0, (300, 1)) * rng.normal(size=(300, N))
    ]
    us = (us / np.linalg.norm(us, axis=1, keepdims=True)).astype(dtype)
    points = us, (length * us[:, :2]).astype(dtype)
    with jax.enable_x64(dtype == "float64"), released_scan():
        values = np.asarray(jax.jit(lambda xs: lax.map(lambda x: cost(x, *args), xs))(points))
        try:
            first, other = (
                sx.certify(cost, (points[0][i], points[1][i]), args, constrained=(True, False))
                for i in (0, 1)
            )
        except ValueError as error:
            assert hidden and ("degree" in str(error) or "generic point" in str(error))
            return "refused"
    assert max(first.lower_bound, other.lower_bound) <= values.min() and not other.is_global
    assert first.is_global or hidden, first
    assert not first.is_global or values[0] - values.min() < 1e-3 * unit
    return "proved" if first.is_global else "not proved"


def sweep(seeds, share=1):
    rng = np.random.default_rng(0)
    kinds = [(style, None) for style in STYLES] + [(None, name) for name in HIDDEN] * 2
    cases = list(itertools.product(kinds, ["float32", "float64"], range(seeds)))
    counts = collections.Counter()
    for seed, i in enumerate(rng.permutation(len(cases))[::share]):
        (style, hidden), dtype, _ = cases[i]
        style = style or list(STYLES)[rng.integers(len(STYLES))]
        try:
            counts[hidden, outcome(style, hidden, dtype, seed)] += 1
        except Exception as error:
            error.add_note(f"{style}, {hidden}, {dtype}, seed {seed}")
            raise
    return counts


@pytest.mark.mostly_slow
@pytest.mark.parametrize("share", [10, 1])
def test_quadratics_in_many_styles_in_one_process(share):
    assert sweep(1, share)[None, "proved"] > 0


def test_a_wrong_sparse_pattern_is_found_out_and_done_without(monkeypatch):
    n = 1100
    diagonal = SparseHessian(scipy.sparse.eye_array(n, dtype=bool, format="csr"))
    monkeypatch.setattr(quadratic, "sparse_hessian", lambda *_: diagonal)
    weights = np.r_[0.5, np.ones(n - 1)]
    proof = sx.certify(lambda u: weights @ u**2 + 4 * u[1] * u[2], np.eye(1, n)[0])
    assert not proof.is_global and -np.inf < proof.lower_bound <= -1


def test_a_program_that_cannot_be_widened_is_certified_as_it_runs(monkeypatch, float32):
    monkeypatch.setattr(widening, "_rewritten", lambda *_: None)
    proofs = [sx.certify(lambda u: jnp.arange(1.0, 6) @ u**2, u) for u in UNITS[:2]]
    assert [x.is_global for x in proofs] == [True, False]
    assert all(x.lower_bound <= 1 for x in proofs)


def test_the_users_code_never_runs_in_another_precision(float32):
    seen, weights = [], np.arange(1.0, 6)

    def times(u):
        seen.append(jax.enable_x64.value)
        return weights * u

    assert sx.certify(
        lambda u: -u @ times(times(u)), UNITS[4] / 5**0.5, constrained=sx.Generalized(times)
    ).is_global
    assert seen and not any(seen)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_saddle_from_the_first_draw_of_a_seed(seed):
    v, w = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 1100)).T)[0].T
    assert sx.certify(lambda u: -((v @ u) ** 2) - 2 * (w @ u) ** 2, v).lower_bound <= -2


@pytest.mark.parametrize("degree", [2, 3, 4, 5])
def test_a_fit_in_raw_years_is_proved_only_once_it_is_centred(degree):
    def proof(J, x):
        return sx.certify(lambda x, J, b: jnp.sum((J @ x - b) ** 2), x, (J, b), constrained=False)

    years = np.arange(1990.0, 2021)
    b, J = ((years - 2005) / 15) ** degree, np.vander(years, degree + 1)
    norms = np.linalg.norm(J[:, 1:], axis=0)
    raw = proof(J, np.r_[0, np.linalg.lstsq(J[:, 1:] / norms, b)[0] / norms])
    assert not raw.is_global and raw.lower_bound <= 0
    assert degree == 2 or ("Not decided" in repr(raw) and "centre" in repr(raw))
    centred = np.vander(years - 2005, degree + 1)
    assert proof(centred, np.linalg.lstsq(centred, b)[0]).is_global


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_a_symmetry_is_told_from_a_slope_in_any_unit(unit):
    def proof(*weights):
        def cost(x, unit, w):
            u, t = x
            extra = w @ jnp.array([t[0] * t[2], t[2], t[0] * u[1], t[0]])
            return unit * (jnp.arange(1.0, 4) @ u**2 + (t[0] - t[1]) ** 2 + extra)

        point = np.eye(3)[0], np.zeros(3)
        return sx.certify(cost, point, (unit, np.array(weights)), constrained=(True, False))

    symmetric = proof(0.0, 0, 0, 0)
    assert symmetric.is_global and symmetric.symmetries == 2 and "symmetry" in repr(symmetric)
    assert all(proof(*w).lower_bound == -np.inf for w in 1e-9 * np.eye(4))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_heavy_weight_hides_a_lower_point(dtype):
    for least, heavy in itertools.product([1, 0, -1], 10.0 ** np.arange(4, 25, 4)):
        a = np.r_[least + np.arange(4), heavy].astype(dtype)
        best, saddle = (sx.certify(lambda u, a: a @ u**2, u.astype(dtype), (a,)) for u in UNITS[:2])
        assert not saddle.is_global and max(best.lower_bound, saddle.lower_bound) <= least
        assert best.is_global or (heavy > 1e8 and "Not decided" in repr(best))


def test_a_heavy_constrained_term_does_not_excuse_a_free_leaf():
    def cost(x):
        return 1e14 * x[0][1] ** 2 + (x[1] - 1) ** 2

    proofs = [sx.certify(cost, (np.eye(2)[0], t), constrained=(True, False)) for t in (1.0, 0.0)]
    assert [x.is_global for x in proofs] == [True, False]


def test_a_dominant_component_does_not_excuse_a_wrong_one():
    def proof(columns, **options):
        return sx.certify(
            lambda U: -jnp.sum(np.c_[[1e9, 4, 3, 2, 1]] * U**2), UNITS[:, columns], **options
        )

    assert proof([0, 1]).is_global and not proof([0, 2]).is_global
    assert proof([0, 2], rtol=1e-3).is_global


@pytest.mark.parametrize("yaw", [5e-2, 1e-4])
def test_a_scan_in_map_coordinates_is_proved_only_once_it_is_aligned_and_centred(rng, yaw):
    def proof(R, X, Y):
        def misfit(x, X, Y):
            return jnp.sum((X @ x[0].T + x[1] - Y) ** 2)

        return sx.certify(misfit, (R, (Y - X @ R.T).mean(0)), (X, Y), constrained=POSE)

    X, origin = 20 * rng.normal(size=(60, 3)), np.array([4.5e5, 5.2e6, 100])
    Y = Rotation.from_rotvec([0, 0, yaw]).apply(X) + 0.01 * rng.normal(size=X.shape)
    best = Rotation.align_vectors(Y - Y.mean(0), X - X.mean(0))[0].as_matrix()
    assert proof(best, X, Y).is_global and not proof(np.eye(3), X, Y).is_global
    for R in best, np.eye(3):
        assert "Not decided" in repr(proof(R, X + origin, Y + origin))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("noise, dtype", [(0, "f4"), (1e-3, "f4"), (0, "f8"), (1e-8, "f8")])
def test_a_tiny_residual_with_a_symmetry_is_proved(rng, noise, dtype):
    truth, (i, j) = Rotation.random(5, rng).as_matrix(), np.triu_indices(5, 1)
    ratios = truth[i].mT @ truth[j] + noise * rng.normal(size=(10, 3, 3))

    def cost(R):
        return jnp.sum((R[i] @ ratios - R[j]) ** 2)

    with jax.enable_x64(dtype == "f8"):
        start = np.tile(np.eye(3, dtype=dtype), (5, 1, 1))
        result = sx.minimize(cost, start)
        assert sx.certify(cost, result.point).is_global
        assert sx.minimize(cost, start).value == result.value


def test_the_limit_of_free_entries_is_named():
    def cost(x):
        return x[0][0] + jnp.sum(x[1] ** 2) + jnp.sum(x[1]) ** 2

    proof = sx.certify(cost, (-UNITS[0], np.zeros(2001)), constrained=(True, False))
    assert "the limit is 2000" in repr(proof) and "without end" not in repr(proof)


def test_threads_leave_the_filters_of_warnings_alone():
    def proof(seed):
        a = np.r_[0.5, 1 + np.random.default_rng(seed).random(1099)]
        return sx.certify(lambda u, a: a @ u**2 + 1e-9 * jnp.sum(u) ** 2, np.eye(1, 1100)[0], (a,))

    proof(0)  # imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(x.is_global for x in pool.map(proof, range(12)))
    assert warnings.filters == before


if __name__ == "__main__":
    print(*sorted(sweep(int(sys.argv[1])).items(), key=str), sep="\n")
