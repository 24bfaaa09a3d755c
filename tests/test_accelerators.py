"""Programs lower for GPUs and TPUs, and shard. Their branches run here on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import stiefax as sx
from benchmarks.h100 import weighted
from stiefax.methods.gauss_newton import GaussNewton
from stiefax.methods.saddle_search import SaddleSearch
from stiefax.tracing.compiling import INNER_LOOP
from stiefax.tracing.jaxprs import inner_programs
from tests import oracles


def cost(U, d, B):
    return jnp.sum((d * U - B) ** 2)


def train(U, d, B):
    optimizer = sx.optim.adam(0.1)
    return optimizer.update(jax.grad(cost)(U, d, B), optimizer.init(U), U)[0]


PROGRAMS = {
    "default": lambda U, *args: sx.minimize(cost, U, args).point,
    "paper": lambda U, *args: sx.minimize(cost, U, args, method=sx.SteepestDescent()).point,
    "newton": lambda U, *args: sx.minimize(cost, U, args, method=sx.TrustRegion(sx.QR())).point,
    "batch": lambda U, *args: sx.multistart(cost, jnp.stack([U, -U]), args).point,
    "optax": train,
}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("program", PROGRAMS)
def test_lowering_has_no_callback_and_full_precision(program, platform, float32, monkeypatch):
    monkeypatch.setenv("STIEFAX_PLATFORM", "gpu" if platform == "cuda" else "tpu")
    shapes = [jax.ShapeDtypeStruct((300, p), jnp.float32) for p in (9, 1, 9)]
    text = jax.export.export(jax.jit(PROGRAMS[program]), platforms=[platform])(
        *shapes
    ).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST, HIGHEST" in line for line in products)
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|outfeed)", text)
    assert "xf64>" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, axis_type",
    [
        (sx.LBFGS(), AxisType.Auto),
        (sx.TrustRegion(), AxisType.Auto),
        (sx.SteepestDescent(retraction=sx.Cayley()), AxisType.Explicit),
        (None, AxisType.Explicit),
    ],
)
def test_a_point_sharded_by_rows_exchanges_only_small_matrices(rng, method, axis_type):
    n, p = 4096, 3
    mesh = jax.make_mesh((4,), ("rows",), (axis_type,))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    d, target = rng.uniform(1, 2, size=(n, 1)), oracles.point(rng, (n, p))
    arguments = jax.device_put((rng.normal(size=(n, p)), d, d * target), rows)

    def solve(U, *args):
        return sx.minimize(cost, U, args, method=method)

    compiled = jax.jit(solve).lower(*arguments).compile()
    result = solve(*arguments) if method is None else compiled(*arguments)
    assert result.converged and result.point.sharding.is_equivalent_to(rows, 2)
    assert_allclose(result.point, target, atol=1e-8)
    pattern = r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)\("
    exchanged = re.findall(r"\[([\d,]+)\]", " ".join(re.findall(pattern, compiled.as_text())))
    most = 30 if method is None else p * p  # the default's second stage remembers 30 steps
    assert exchanged and max(np.prod(list(map(int, x.split(",")))) for x in exchanged) <= most


@pytest.mark.slow
def test_explicitly_sharded_arrays_pass_through_the_other_functions(rng):
    mesh = jax.make_mesh((4,), ("rows",))
    rows = NamedSharding(mesh, PartitionSpec("rows"))
    arrays = rng.normal(size=(16, 3)), np.ones((16, 1)), oracles.point(rng, (16, 3))
    X, d, B = jax.device_put(arrays, rows)
    with jax.set_mesh(mesh):
        U = sx.project(X)
        assert sx.feasibility(U) < 1e-14 and sx.check_critical(cost, B, (d, B)).is_critical
        assert sx.classify(cost, B, (d, B)).kind == "minimum"
        update = jax.jit(train)(U, d, B)
        batch = sx.multistart(cost, np.stack([U, -U]), (d, B), mesh=mesh)
    assert update.sharding.is_equivalent_to(rows, 2)
    assert_allclose(update, jax.jit(train)(np.asarray(U), *arrays[1:]), atol=1e-14)
    assert_allclose(batch.point, [arrays[2]] * 2, atol=1e-8)


@pytest.mark.slow
def test_terms_and_geodesics_lower_for_cuda():
    def work(U):
        terms = [sx.terms.L1(0.1), sx.terms.Max(lambda U: U[0])]
        return sx.geodesics.distance(U, sx.minimize(jnp.sum, U, terms=terms).point)

    text = jax.export.export(jax.jit(work), platforms=["cuda"])(np.eye(5, 2)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text


def equations(jaxpr, inside=False):
    """Yield each equation, and whether it lies in the loop of the inner iterations."""
    for equation in jaxpr.eqns:
        yield equation, inside
        is_pass = equation.primitive.name == "while" and INNER_LOOP in str(
            equation.source_info.name_stack
        )
        for inner in inner_programs(equation):
            yield from equations(inner, inside or is_pass)


def looped_calls(text):
    """Return the custom calls that an older cuSOLVER runs once for each member of a batch."""
    found = []
    for name, shape in re.findall(r"custom_call @(\w+)\(.*: \(tensor<([\dx]+)x[a-z]", text):
        *batch, rows, columns = [1, 1, *map(int, shape.split("x"))]
        is_batched = (
            ("getrf" in name and rows == columns)
            or (("syevd" in name or "gesvdj" in name) and max(rows, columns) <= 32)
            or name in ("cusolver_potrf_ffi", "cu_lu_pivots_to_permutation", "cu_threefry2x32_ffi")
        )
        if not is_batched and np.prod(batch) > 1:
            found.append((name, shape))
    return found


def lowered(function, *shapes):
    forms = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes]
    return jax.jit(function).trace(*forms).lower(lowering_platforms=("cuda",)).as_text()


def test_a_looped_call_is_recognised(float32):
    assert (
        len(looped_calls(lowered(lambda X: (jax.lax.linalg.lu(X), jnp.linalg.qr(X)), (9, 4, 2))))
        == 3
    )


def solving(method):
    return lambda starts: sx.multistart(weighted, starts, method=method).point


# Each program, and the loops and conditionals in one pass of its inner iterations at 4×2 and 100×8:
# those that wait for a flag, and those of a fixed length.
BATCHES = {
    "paper": (solving(sx.SteepestDescent()), (0, 0), (0, 0)),
    "default": (solving(None), (0, 0), (0, 3)),  # the third finds the p×p weight
    "LBFGS": (solving(sx.LBFGS()), (0, 0), (0, 0)),
    "flow": (solving(sx.GradientFlow()), (0, 0), (0, 1)),
    "QR": (solving(sx.ConjugateGradient(sx.QR())), (0, 2), (0, 2)),
    "trust region": (solving(sx.TrustRegion()), (1, 0), (1, 0)),
    "critical points": (solving(GaussNewton()), (1, 0), (1, 0)),
    "transitions": (solving(SaddleSearch()), (1, 1), (1, 2)),
}
SHAPES = (100_000, 4, 2), (2000, 100, 8)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_makes_no_call_for_each_start(name, gpu, float32):
    program, *counts = BATCHES[name]
    for shape, wanted in zip(SHAPES, counts, strict=True):
        assert not looped_calls(lowered(program, shape))
        jaxpr = jax.make_jaxpr(program)(jax.ShapeDtypeStruct(shape, jnp.float32))
        names = [x.primitive.name for x, inside in equations(jaxpr.jaxpr) if inside]
        assert (names.count("while") + names.count("cond"), names.count("scan")) == wanted
        assert not any(name.startswith("scatter") for name in names) or shape[1] > 4


def trained(optimizer):
    return lambda U: optimizer.update(U * U, optimizer.init(U), U)[0]


OTHERS = {
    "project": lambda U: jax.grad(lambda U: sx.project(U).sum())(U),
    "rotations": lambda U: sx.project(U.mT @ U, sx.Rotations()),
    "log": lambda U: sx.geodesics.log(U, sx.geodesics.exp(U, U * U)),
    "mean": sx.geodesics.mean,
    "adam": trained(sx.optim.adam(0.1, retraction=sx.QR())),
    "muon": trained(sx.optim.muon(0.1, retraction=sx.PivotedCayley())),
    "metric": lambda U: trained(
        sx.optim.constrain(optax.adam(0.1), constrained=sx.Generalized(np.ones(U.shape[1], "f4")))
    )(U),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", OTHERS)
def test_no_other_function_makes_a_call_for_each_matrix(name, gpu, float32):
    for shape in SHAPES:
        assert not looped_calls(lowered(OTHERS[name], shape))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, sx.GradientFlow(), sx.AdaptiveLBFGS()], ids=oracles.name)
def test_the_branches_for_an_accelerator_give_the_same_basins(rng, method, monkeypatch):
    starts = oracles.point(rng, (2000, 4, 2))
    tuned = sx.map_basins(oracles.CASE_I, starts, method=method)
    monkeypatch.setenv("STIEFAX_PLATFORM", "gpu")
    other = sx.map_basins(oracles.CASE_I, starts, method=method)
    assert_allclose(other.values, tuned.values)
    ends = [np.asarray(x.result.point) for x in (tuned, other)]
    assert np.mean(np.abs(ends[0] - ends[1]).max((1, 2)) < 1e-4) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("dtype, p", [("float32", 8), ("float64", 9), ("complex128", 3)])
@pytest.mark.parametrize(
    "method", [None, sx.SteepestDescent(), sx.LBFGS(retraction=sx.QR())], ids=oracles.name
)
def test_the_branches_for_an_accelerator_find_the_minimum(rng, method, dtype, p, gpu):
    _, args, least = oracles.eigenproblem(rng, 30, p, dtype)
    starts = sx.random_point(jax.random.key(0), (20, 30, p), dtype)
    for options in {}, {"batch_size": 8}:
        result = sx.multistart(oracles.brockett, starts, args, method=method, **options)
        assert result.converged.all() and result.feasibility.max() < 100 * np.finfo(dtype).eps
        assert_allclose(result.value, least, rtol=1e-5)


@pytest.mark.parametrize("shape, is_complex", [((4, 2), False), ((20, 8), True), ((40, 11), False)])
def test_the_papers_step_on_an_accelerator_equals_the_dense_formula(rng, shape, is_complex, gpu):
    U, X = oracles.point(rng, shape, is_complex), oracles.gaussian(rng, shape, is_complex)
    Z, rows = 0.1 * oracles.tangent(U, X), jax.lax.linalg.lu(U)[2][: shape[1]]
    wanted = oracles.dense_cayley(U, oracles.dense_generator(U, Z, rows.tolist()))
    step = jax.jit(lambda Z: sx.PivotedCayley().short_step(jnp.asarray(U), Z))
    assert_allclose(step(Z), wanted, atol=1e-13)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_papers_step_on_an_accelerator_has_the_derivative_of_its_values(rng, is_complex, gpu):
    U, X, D = oracles.point(rng, (6, 3), is_complex), *oracles.gaussian(rng, (2, 6, 3), is_complex)

    @jax.jit
    def cost(t):
        V = sx.project(U + t * D)
        return jnp.vdot(
            D, sx.PivotedCayley()(V, X - V @ (V.conj().T @ X + X.conj().T @ V) / 2)
        ).real

    assert_allclose(jax.grad(cost)(0.0), (cost(1e-6) - cost(-1e-6)) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("name", ["adam", "muon"])
def test_training_takes_the_same_steps_on_an_accelerator(rng, name, monkeypatch):
    start, gradients = oracles.point(rng, (3, 9, 4)), rng.normal(size=(8, 3, 9, 4))
    gradients[5, 1] *= 1e4  # a spike

    def end():
        optimizer = getattr(sx.optim, name)(0.1)

        U, state, update = start, optimizer.init(start), jax.jit(optimizer.update)
        for gradient in gradients:
            updates, state = update(gradient, state, U)
            U = U + updates
        return U

    wanted = end()
    monkeypatch.setenv("STIEFAX_PLATFORM", "gpu")
    assert_allclose(end(), wanted, atol=1e-12)
