"""A product that is rewritten for a kernel is still the same product."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from stiefax._scan import scan
from stiefax.cpu import jaxprs, products
from stiefax.tracing.interpreter import evaluate
from stiefax.tracing.jaxprs import nested


def with_rule(function):
    return lambda *args: jaxprs.rewritten(
        function, lambda program, inputs: evaluate(program, inputs, products.apply), *args
    )


def dots(function, *args):
    equations = nested(jax.make_jaxpr(function)(*args).eqns)
    return [x for x in equations if x.primitive.name == "dot_general"]


@pytest.mark.parametrize(
    "formula", ["ij,kj->ik", "ji,jk->ik", "ibj,kjb->bik", "ijk,kjl->il", "ijk,ljb->iklb"]
)
def test_any_contraction_becomes_a_plain_product(rng, formula):
    size = dict(zip("ijklb", (3, 4, 5, 6, 2), strict=True))
    X, Y = (rng.normal(size=[size[x] for x in axes]) for axes in formula.split("-")[0].split(","))
    function = with_rule(lambda X, Y: jnp.einsum(formula, X, Y))
    assert_allclose(function(X, Y), np.einsum(formula, X, Y), atol=1e-14)
    (dot,) = dots(function, X, Y)
    stack = len(dot.params["dimension_numbers"][1][0])
    assert dot.params["dimension_numbers"][0] == ((stack + 1,), (stack,))


def test_products_are_found_inside_loops_and_branches(rng):
    def function(X):
        X = scan(lambda X, _: (X @ X.T / 4, None), X, length=2)[0]
        return lax.cond(X[0, 0] > 0, jax.jit(lambda X: X.T @ X), lambda X: -X @ X.T, X)

    X = rng.normal(size=(4, 4))
    assert_allclose(with_rule(function)(X), function(X), rtol=1e-13)
    for dot in dots(with_rule(function), X):
        assert dot.params["dimension_numbers"][0] == ((1,), (0,))


@pytest.mark.parametrize(
    "m, k, n, dtype, quick",
    [
        (128, 128, 32, "float32", True),
        (500, 500, 1, "float64", True),
        (4, 4, 4, "complex128", True),
        (20, 20, 4, "complex128", False),
        (33, 33, 33, "float64", False),
        (5, 129, 5, "float64", False),
    ],
)
def test_which_products_are_quick_without_a_library(m, k, n, dtype, quick):
    (dot,) = dots(jnp.matmul, np.zeros((m, k), dtype), np.zeros((k, n), dtype))
    assert products.is_quick(dot) == quick
