"""The real problems in Pymanopt's terms, with jitted derivatives."""

import importlib
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .timing import SLOW


def _import_without_torch(name: str):
    """Pymanopt imports PyTorch if it can, which takes longer than most of the first calls."""
    sys.modules.setdefault("torch", None)
    try:
        return importlib.import_module(name)
    finally:
        if sys.modules["torch"] is None:
            del sys.modules["torch"]


pymanopt = _import_without_torch("pymanopt")
manifolds = pymanopt.manifolds


def _manifold(kind: str, shape: tuple[int, ...]) -> tuple:
    """Return Pymanopt's manifold for a leaf, and the maps from its points to ours and back."""
    if kind == "oblique":
        return (
            manifolds.Oblique(shape[1], shape[0]),
            lambda X: X.T[..., None],
            lambda X: X[..., 0].T,
        )
    if kind == "circles":
        return manifolds.ComplexCircle(shape[0]), lambda z: z[:, None, None], lambda z: z[:, 0, 0]
    made = {
        "grassmann": lambda: manifolds.Grassmann(*shape),
        "stiefel": lambda: manifolds.Stiefel(*shape),
        "rotations": lambda: manifolds.SpecialOrthogonalGroup(shape[-1], k=shape[0]),
        "unitary": lambda: manifolds.UnitaryGroup(shape[-1], k=shape[0]),
        "free": lambda: manifolds.Euclidean(*shape),
    }
    return made[kind](), lambda X: X, lambda X: X


def pymanopt_solver(instance, method: str) -> Callable:
    """Return `solve(tolerance) -> point`, with everything compiled."""
    arrays, structure = jax.tree.flatten(instance.start)
    kinds, count = jax.tree.leaves(instance.problem.manifold), len(arrays)
    parts, inward, outward = zip(
        *(_manifold(k, x.shape) for k, x in zip(kinds, arrays, strict=True)), strict=True
    )
    manifold = manifolds.Product(parts) if count > 1 else parts[0]
    start = [f(np.asarray(x)) for f, x in zip(outward, arrays, strict=True)]

    def ours(point):
        return structure.unflatten(f(x) for f, x in zip(inward, point, strict=True))

    def cost(point, args):
        return instance.problem.cost(ours(point), *args)

    def gradient(point, args):
        return [jnp.conj(g) for g in jax.grad(cost)(point, args)]

    def hessian(both, args):
        return jax.jvp(lambda x: gradient(x, args), (both[:count],), (both[count:],))[1]

    def wrapped(function, example):
        compiled = jax.jit(function)

        def call(*inputs):
            result = jax.tree.map(np.asarray, compiled(list(inputs), instance.args))
            return result[0] if isinstance(result, list) and count == 1 else result

        call(*example)
        return pymanopt.function.numpy(manifold)(call)

    problem = pymanopt.Problem(
        manifold,
        wrapped(cost, start),
        euclidean_gradient=wrapped(gradient, start),
        euclidean_hessian=wrapped(hessian, start * 2) if method == "TrustRegions" else None,
    )
    limits = {"max_iterations": 10**5, "max_cost_evaluations": 10**6, "max_time": SLOW / 2}

    def solve(tolerance):
        optimizer = getattr(pymanopt.optimizers, method)(
            verbosity=0, min_step_size=0, min_gradient_norm=tolerance, **limits
        )
        point = optimizer.run(problem, initial_point=start if count > 1 else start[0]).point
        return ours(point if count > 1 else [point])

    return solve
