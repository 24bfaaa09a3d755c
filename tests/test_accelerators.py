"""Programs lower for GPUs and TPUs, and shard. Nothing here runs on an accelerator."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import stiefax as sx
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
    monkeypatch.setattr(jax, "default_backend", lambda: platform)  # or it would be tuned for a CPU
    shapes = [jax.ShapeDtypeStruct((300, p), jnp.float32) for p in (8, 1, 8)]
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
