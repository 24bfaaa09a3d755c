"""`stiefax.optim` against geoopt and POGO: a step, its compilation, and a real task."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import optax

import stiefax as sx

from .cases import haar
from .timing import Effort, alternate, clock, ratios, repeated, summary

STEP_TARGETS = {
    (64, 16): 2,
    (1024, 64): 1.2,
    (4096, 128): 1.2,
    (512, 512): 1.2,
    (64, 1024): 1.2,
    (128, 4096): 1.2,
    (20000, 3, 3): 2,
    (256, 32, 32): 1.2,
}
RATES = [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
HIDDEN, BATCH, SEEDS = 64, 128, 5
HAVE_GEOOPT = importlib.util.find_spec("geoopt") is not None
HAVE_POGO = importlib.util.find_spec("pogo") is not None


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

    gradient = jnp.asarray(gradient)

    def run(weights, state):
        for _ in range(count):
            weights, state = step(weights, state, gradient)
        return weights

    def contender():
        runs = repeated(lambda: clock(functools.partial(run, jnp.array(U), optimizer.init(U))))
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


def step_times(effort: Effort) -> dict:
    """Time steps called one by one from Python, with the gradient given."""
    rows, rng = {}, np.random.default_rng(0)
    for shape, target in list(STEP_TARGETS.items())[: 1 if effort.toy else None]:
        U = haar(rng, shape) if shape[-2] >= shape[-1] else haar(rng, shape[::-1]).T.copy()
        arrays = U.astype("float32"), rng.normal(size=shape).astype("float32")
        count = (
            3 if effort.toy else int(np.clip(5e8 / (U.size * max(min(shape[-2:]), 100)), 10, 1000))
        )
        with jax.enable_x64(False):
            field = {
                "stiefax": _optax_steps(*arrays, count, constrained=True),
                "optax.adam": _optax_steps(*arrays, count, constrained=False),
            }
            if HAVE_GEOOPT:
                field["geoopt"] = _their_steps(_geoopt(*arrays), count)
            if HAVE_POGO:
                field["POGO"] = _their_steps(_pogo(*arrays), count)
            alternate(field, 1)  # compile
            times = alternate(field, effort.rounds)
        rows["×".join(map(str, shape))] = {
            "seconds": summary(times["stiefax"]),
            "ratios": {key: ratios(value, times["stiefax"]) for key, value in times.items()},
            "target": target,
        }
    return rows


def compile_seconds(constrained: bool, depth: int) -> float:
    """Time the compilation of a training step on a chain of layers of 128×128."""
    optimizer = (sx.optim.adam if constrained else optax.adam)(1e-3)
    params = [jax.ShapeDtypeStruct((128, 128), "float32")] * depth

    def loss(params, x):
        return jnp.sum(functools.reduce(lambda x, W: jnp.tanh(x @ W), params, x) ** 2)

    def step(params, state, x):
        updates, state = optimizer.update(jax.grad(loss)(params, x), state, params)
        return optax.apply_updates(params, updates), state

    inputs = params, jax.eval_shape(optimizer.init, params), params[0]
    return clock(lambda: jax.jit(step).lower(*inputs).compile() and None)[0]


def _logits(params: dict, images, tanh):
    """An RNN that reads an image row by row. It runs on JAX arrays and on torch tensors."""
    hidden = tanh(images[:, 0] @ params["input"] + params["bias"])
    for row in range(1, 8):
        hidden = tanh(hidden @ params["W"] + images[:, row] @ params["input"] + params["bias"])
    return hidden @ params["output"]


@jax.jit
def _our_loss(params: dict, images, labels, batches, rate):
    def loss(params, rows):
        logits = _logits(params, images[rows], jnp.tanh)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def step(carry, rows):
        updates, state = optimizer.update(jax.grad(loss)(carry[0], rows), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    optimizer = sx.optim.adam(rate, constrained={key: key == "W" for key in params})
    return loss(jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0], slice(None))


def _their_loss(params: dict, images, labels, batches, rate):
    import geoopt
    import torch

    images, labels = torch.tensor(images), torch.tensor(labels)
    params = {
        key: _on_manifold(x) if key == "W" else torch.tensor(x, requires_grad=True)
        for key, x in params.items()
    }

    def loss(rows):
        logits = _logits(params, images[rows], torch.tanh)
        return torch.nn.functional.cross_entropy(logits, labels[rows])

    optimizer = geoopt.optim.RiemannianAdam(params.values(), lr=rate)
    for rows in batches:
        optimizer.zero_grad()
        loss(rows).backward()
        optimizer.step()
    return loss(slice(None)).item()


def digits_losses(effort: Effort) -> dict:
    """Return the final training loss for each side and rate, over the same starts and batches."""
    from sklearn.datasets import load_digits

    digits, steps = load_digits(), 3 if effort.toy else 500
    data = (digits.images / 16).astype("float32"), digits.target
    sides = {"stiefax": _our_loss} | ({"geoopt": _their_loss} if HAVE_GEOOPT else {})
    runs = []
    for rng in map(np.random.default_rng, range(1 if effort.toy else SEEDS)):
        params = {
            "W": haar(rng, (HIDDEN, HIDDEN)),
            "input": rng.normal(size=(8, HIDDEN)) / np.sqrt(8),
            "bias": np.zeros(HIDDEN),
            "output": rng.normal(size=(HIDDEN, 10)) / np.sqrt(HIDDEN),
        }
        params = {key: x.astype("float32") for key, x in params.items()}
        runs.append((params, *data, rng.integers(len(digits.target), size=(steps, BATCH))))
    with jax.enable_x64(False):
        return {
            side: {str(rate): summary([float(train(*run, rate)) for run in runs]) for rate in RATES}
            for side, train in sides.items()
        }
