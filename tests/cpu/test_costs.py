"""A thin product by rows is the same product."""

import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

from stiefax.tracing.programs import run_jaxpr
from tests import oracles


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "formula", ["ij,jk->ik", "ji,jk->ik", "ij,kj->ik", "jk,ji->ki", "kj,ij->ki"]
)
def test_values_and_gradients_are_those_of_jax(rng, formula, is_complex):
    size = {"i": 140, "j": 130, "k": 3}
    factors = [
        oracles.gaussian(rng, [size[x] for x in axes], is_complex)
        for axes in formula[:5].split(",")
    ]

    def function(*factors):
        return jnp.sum(jnp.sin(jax.jit(jnp.einsum, static_argnums=0)(formula, *factors) / 99).real)

    jaxpr = jax.make_jaxpr(function)(*factors).jaxpr

    def rewritten(*factors):
        return run_jaxpr(jaxpr, list(factors))[0]

    assert "optimization_barrier" in str(jax.make_jaxpr(rewritten)(*factors))
    found, wanted = (
        jax.jit(jax.value_and_grad(f, (0, 1)))(*factors) for f in (rewritten, function)
    )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, wanted)
