"""A seeded generator of costs, which chains operations that the rewrites must take or leave.

`python -m tests.random_costs FIRST LAST` checks a range of seeds.
"""

import os
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

import stiefax as sx
from stiefax._scan import scan
from tests import oracles


@jax.custom_jvp
def straight_through(X):
    return jnp.tanh(X)


straight_through.defjvp(lambda X, dX: (straight_through(X[0]), 0.5 * dX[0]))


@jax.custom_vjp
def damped(X):
    return jnp.sin(X)


damped.defvjp(lambda X: (jnp.sin(X), X), lambda X, G: (G * jnp.cos(X) / 3,))


def halvings(x):
    """Take as many turns as the input needs."""
    return lax.while_loop(lambda s: s[0].max() > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))[1]


def on_host(X):
    fixed = lax.stop_gradient(X)
    return X * jax.pure_callback(np.cos, fixed, fixed, vmap_method="sequential")


def square(rng, side):
    return rng.normal(size=(side, side)) / side**0.5


def rows(rng, X):
    return rng.integers(len(X), size=len(X))


def convolved(rng, X):
    return jax.scipy.signal.convolve2d(X, rng.normal(size=(2, 1)), mode="same")


def scanned(rng, X):
    reverse = bool(rng.integers(2))
    return scan(lambda c, x: (jnp.tanh(c + x),) * 2, X[0], X, reverse=reverse)[1]


def products_in_a_loop(rng, X):
    S = square(rng, X.shape[1])
    return lax.fori_loop(0, 2, lambda _, Y: jnp.tanh(Y @ S.T), X)


def unrolled(rng, X):
    terms = [(rng.normal(), square(rng, X.shape[1])) for _ in range(9)]
    return sum(a * jnp.tanh(X @ S + jnp.diag(S)[:1]) * X[k % 3] for k, (a, S) in enumerate(terms))


# Each maps a real matrix to another of the same shape.
OPERATIONS = {
    "entries": lambda rng, X: jnp.tanh(X) * rng.normal(size=X.shape[1]) + X**2,
    "left product": lambda rng, X: square(rng, len(X)) @ X,
    "transposed product": lambda rng, X: (X.T @ square(rng, len(X))).T,
    "right product": lambda rng, X: X @ square(rng, X.shape[1]),
    "gram": lambda rng, X: X @ jnp.tanh(X.T @ X),
    "einsum": lambda rng, X: jnp.einsum("ij,kj,kl->il", X, X, X) / len(X),
    "products in a loop": products_in_a_loop,
    "sums": lambda rng, X: X - X.mean(0) + X.max(1, keepdims=True) * X.sum() / X.size,
    "slices": lambda rng, X: jnp.pad(X[1:] - X[:-1], ((0, 1), (0, 0))) + X[::-1],
    "reshapes": lambda rng, X: X + X.ravel("F").reshape(X.shape) * X.reshape(2, -1).sum(1)[0],
    "joins": lambda rng, X: jnp.concatenate([X[2:], jnp.stack([X[1], X[0]])]),
    "while": lambda rng, X: X / (1 + halvings(50 * lax.stop_gradient(X) ** 2)),
    "while under vmap": lambda rng, X: (
        X / (1 + jax.vmap(halvings)(90 * lax.stop_gradient(X) ** 2))[:, None]
    ),
    "cond": lambda rng, X: lax.cond(X[0, 0] > 0, jnp.sin, lambda X: X * X.sum(0), X),
    "cond under vmap": lambda rng, X: jax.vmap(lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x))(
        X
    ),
    "switch": lambda rng, X: lax.switch(X[0].argmax(), [jnp.sin, jnp.tanh, jnp.negative], X),
    "scan": scanned,
    "unrolled": unrolled,
    "convolution": convolved,
    "fft": lambda rng, X: jnp.fft.fft(X, axis=int(rng.integers(2)), norm="ortho").real,
    "gather": lambda rng, X: X[rows(rng, X)] * X[X[:, 0].argmax()] + X,
    "scatter": lambda rng, X: X.at[rows(rng, X)].add(jnp.sin(X)),
    "sort": lambda rng, X: jnp.sort(X + rng.normal(size=X.shape), axis=0) + X.cumsum(1),
    "callback": lambda rng, X: on_host(X),
    "custom_jvp": lambda rng, X: straight_through(X) + jax.nn.relu(X - 0.01),
    "custom_vjp": lambda rng, X: damped(X),
    "checkpoint": lambda rng, X: jax.checkpoint(jax.jit(lambda X: jnp.sin(X) * X[0]))(X),
    "complex": lambda rng, X: (jnp.exp(1j * X) @ (1j + square(rng, X.shape[1]))).imag,
    "integers": lambda rng, X: X * ((7 * X + 0.123).astype(int) % 3 + (rows(rng, X)[:, None] & 1)),
    "solve": lambda rng, X: jnp.linalg.solve(X.T @ X + jnp.eye(X.shape[1]), X.T).T,
}

# The shape of a point and the number of starts, with the rewrites that they call on.
SETTINGS = [
    ((12, 3), ()),  # kernels and their products
    ((60, 3), ()),  # rows
    ((300, 2), ()),  # rows, sums in blocks and, with the built-in cost, the Hermitian product
    ((6, 6), ()),
    ((64, 3, 2), ()),  # products that are written out
    ((4, 2), (40,)),  # lanes
    ((6, 2), (1100,)),  # refilled lanes
]
FIXED_STEPS = sx.SteepestDescent(sx.Constant(0.01), sx.Polar())
# The others call on the pivots, the inverse, the replaced row and the sums.
METHODS = [FIXED_STEPS] * 13 + [sx.SteepestDescent(), sx.LBFGS(memory=3), None]


def draw(seed):
    """Return a cost, its operations, and one start or several."""
    rng, names = np.random.default_rng(seed), list(OPERATIONS)
    chosen = [names[seed % len(names)], *rng.choice(names, 2)]
    shape, batch = SETTINGS[seed % len(SETTINGS)]
    starts = oracles.point(rng, (*batch, *shape), rng.random() < 0.25)
    A = square(rng, shape[-2])
    built_in = sx.costs.brockett(A + A.T, np.ones(shape[-1]))

    def cost(U):
        rng, X = np.random.default_rng(seed), (U.real + U.imag**2).reshape(-1, shape[-1])
        for name in chosen:
            X = OPERATIONS[name](rng, X)
        value = jnp.sum(rng.normal(size=shape) * (X.reshape(shape) + U.real))
        return value + built_in(U) if shape[-2] > 100 else value

    return cost, chosen, starts, batch


def check(seed):
    """Take two steps on each path, and compare what they report with `jax.value_and_grad`."""
    cost, chosen, starts, batch = draw(seed)
    bare, method = jax.jit(jax.value_and_grad(cost)), METHODS[seed % len(METHODS)]
    solve, rows = (sx.multistart, [0, 7, -1]) if batch else (sx.minimize, [()])
    results = {}
    for tuning in "01":
        with mock.patch.dict(os.environ, STIEFAX_TUNING=tuning):
            results[tuning] = solve(cost, starts, method=method, rtol=0, max_steps=2)

    def gradient(U):
        return oracles.tangent(U, np.conj(bare(U)[1]))

    def end(row):
        """A method with a line search must do as it does on the plain path."""
        if method is not FIXED_STEPS:
            return np.asarray(results["0"].point)[row]
        U = starts[row]
        for _ in range(2):
            U = oracles.polar(U - 0.01 * gradient(U))
        return U

    for row in rows:
        U = end(row)
        wanted = bare(U)[0], np.linalg.norm(gradient(U))
        for tuning, result in results.items():
            found = jax.tree.map(lambda x, row=row: np.asarray(x)[row], result)
            context = f"seed {seed}, tuning {tuning}: {chosen}"
            assert_allclose(found.point, U, atol=1e-9, err_msg=context)
            assert_allclose([found.value, found.grad_norm], wanted, 1e-7, err_msg=context)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for seed in range(*map(int, sys.argv[1:])):
        check(seed)
        print(seed, flush=True)
