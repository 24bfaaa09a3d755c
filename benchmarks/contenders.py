"""The solvers compared. Each maker takes a case and returns `solve(start, tolerance) -> point`."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp

import stiefax as sx

from .cases import Case
from .timing import SLOW

MAX_STEPS = 10_000


def stiefax(case: Case, method=None) -> Callable:
    options = {"method": method, "rtol": 0, "jit": True}
    return lambda U, atol: sx.minimize(case.cost, U, case.args, atol=atol, **options).point


def _embedded_gradient(case: Case, U, args):
    gradient = jax.grad(case.cost)(U, *args)
    product = U.T @ gradient
    return gradient - U @ (product + product.T) / 2


def bare_loop(case: Case) -> Callable:
    """Barzilai–Borwein with Cayley steps and no safeguard, as a user would write it."""

    @jax.jit
    def solve(U, atol, args):
        def step(state):
            U, g, length, k = state
            identity, A = jnp.eye(U.shape[1]), -length * U.T @ g
            W = -length * g - U @ A
            V = (2 * U + W) @ jnp.linalg.inv(identity - A / 2 + W.T @ W / 4) - U
            V = V @ (3 * identity - V.T @ V) / 2
            h = _embedded_gradient(case, V, args)
            s, y = V - U, h - g
            sy = jnp.abs(jnp.vdot(s, y))
            return V, h, jnp.where(k % 2, sy / jnp.vdot(y, y), jnp.vdot(s, s) / sy), k + 1

        def unfinished(state):
            return (jnp.linalg.norm(state[1]) > atol) & (state[3] < MAX_STEPS)

        g = _embedded_gradient(case, U, args)
        return jax.lax.while_loop(unfinished, step, (U, g, 0.1 / jnp.linalg.norm(g), 0))[0]

    return lambda U, atol: solve(U, atol, case.args)


def smopt(case: Case, name: str) -> Callable:
    import smopt

    manifold = smopt.Stiefel(*case.shape)

    def solve(U, atol):
        options = {"xinit": U, "maxit": 3000, "gtol": 0.99 * atol, "verbosity": 0}
        method = getattr(smopt, name)
        return method(obj_fun=case.value_and_gradient, manifold=manifold, **options)[0]

    return solve


def pymanopt(case: Case, name: str) -> Callable:
    import pymanopt

    manifold = pymanopt.manifolds.Stiefel(*case.shape)
    last = [None, None]

    def evaluate(U):  # it asks for the value and the gradient apart; compute them once
        if last[0] is not U:
            last[:] = U, case.value_and_gradient(U)
        return last[1]

    wrap = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        wrap(lambda U: evaluate(U)[0]),
        euclidean_gradient=wrap(lambda U: evaluate(U)[1]),
        euclidean_hessian=wrap(case.hessian),
    )
    limits = {"max_iterations": MAX_STEPS, "max_cost_evaluations": 10**6, "max_time": SLOW}
    make = functools.partial(
        getattr(pymanopt.optimizers, name), verbosity=0, min_step_size=0, **limits
    )
    return lambda U, atol: make(min_gradient_norm=atol).run(problem, initial_point=U).point


PEER_METHODS = {
    smopt: ["slpg_smooth", "pencf"],
    pymanopt: ["ConjugateGradient", "TrustRegions"],
}


def settings_of(peer: Callable, case: Case) -> dict[str, tuple[Callable, int | None]]:
    """Return a peer's solvers and BLAS threads: each method, with one and with all."""
    return {
        name + ", 1 thread" * bool(limit): (peer(case, name), limit)
        for name, limit in itertools.product(PEER_METHODS[peer], [1, None])
    }
