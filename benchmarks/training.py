"""`stiefax.optim` against geoopt and POGO, in the time of a step."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import stiefax as sx

from .cases import haar
from .tables import Table, duration, least, spread
from .timing import Effort, alternate, clock, ratios, repeated, summary

STEP_TARGETS = {
    (64, 16): 2,
    (1024, 64): 1.2,
    (4096, 128): 1.2,
    (512, 512): 1.2,
    (128, 4096): 1.2,
    (20000, 3, 3): 2,
    (4096, 8, 8): 1.2,
    (2048, 12, 12): 1.2,
    (1024, 16, 16): 1.2,
    (256, 32, 32): 1.2,
    (64, 64, 64): 1.2,
}


def _on_manifold(array: np.ndarray):
    import geoopt
    import torch

    return geoopt.ManifoldParameter(torch.tensor(array), manifold=geoopt.EuclideanStiefel())


def _optax_steps(U: np.ndarray, gradient: np.ndarray, count: int, constrained: bool):
    optimizer = (sx.optim.adam if constrained else optax.adam)(1e-3)

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(U, state, gradient):
        updates, state = optimizer.update(gradient, state, U)
        return optax.apply_updates(U, updates), state

    # Once only: `init` checks the weights with BLAS, whose threads then spin during the steps.
    gradient, first = jnp.asarray(gradient), (jnp.asarray(U), optimizer.init(U))

    def run(weights, state):
        for _ in range(count):
            weights, state = step(weights, state, gradient)
        return weights

    def timed():
        return clock(functools.partial(run, *jax.block_until_ready(jax.tree.map(jnp.copy, first))))

    def contender():
        runs = repeated(timed)
        if constrained and not all(sx.feasibility(end) < 1e-3 for _, end in runs):
            return None
        return float(np.mean([seconds for seconds, _ in runs])) / count

    return contender


def _geoopt(U: np.ndarray, gradient: np.ndarray):
    """It takes only tall matrices, so it gets wide ones transposed, at no charge."""
    import geoopt
    import torch

    if U.shape[-2] < U.shape[-1]:
        U, gradient = U.mT.copy(), gradient.mT.copy()
    weights = _on_manifold(U)
    weights.grad = torch.tensor(gradient)
    return geoopt.optim.RiemannianAdam([weights], lr=1e-3)


def _pogo(U: np.ndarray, gradient: np.ndarray):
    import pogo.base
    import torch

    weights = torch.nn.Parameter(torch.tensor(U.reshape(-1, *U.shape[-2:])))
    weights.grad = torch.tensor(gradient.reshape(weights.shape))
    return pogo.POGO([weights], pogo.base.VectorAdam(), lr=1e-3, rows=U.shape[-2] <= U.shape[-1])


def _their_steps(optimizer, count: int):
    def run():
        return clock(lambda: [optimizer.step() for _ in range(count)])[0]

    return lambda: float(np.mean(repeated(run))) / count


def step_times(effort: Effort) -> Table:
    """Time steps called one by one from Python, with the gradient given."""
    others, rng = ["geoopt", "POGO", "optax.adam"], np.random.default_rng(0)
    table = Table(["weights", "stiefax", *others])
    for shape, target in effort.some(STEP_TARGETS):
        U = haar(rng, shape) if shape[-2] >= shape[-1] else haar(rng, shape[::-1]).T.copy()
        arrays = U.astype("float32"), rng.normal(size=shape).astype("float32")
        count = (
            3 if effort.toy else int(np.clip(5e8 / (U.size * max(min(shape[-2:]), 100)), 10, 1000))
        )
        with jax.enable_x64(False):
            field = {
                "stiefax": _optax_steps(*arrays, count, constrained=True),
                "optax.adam": _optax_steps(*arrays, count, constrained=False),
                "geoopt": _their_steps(_geoopt(*arrays), count),
                "POGO": _their_steps(_pogo(*arrays), count),
            }
            alternate(field, 1)  # compile
            times = alternate(field, effort.rounds)
        name = "×".join(map(str, shape))
        leads = [ratios(times[x], times["stiefax"]) for x in others]
        table.add(name, duration(summary(times["stiefax"])), *map(spread, leads))
        table.aim(name, least(*leads[:2]), target)
    return table
