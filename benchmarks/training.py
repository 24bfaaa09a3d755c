"""`stiefax.optim.adam` against geoopt's `RiemannianAdam`: the time of a step, and a real task."""

import functools
import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import optax

import stiefax as sx

from .cases import haar
from .timing import Effort, alternate, clock, ratios, repeated, summary

STEP_TARGETS = {(64, 16): 10, (1024, 64): 2, (4096, 128): 2, (512, 512): 1.2}
ROUNDS = 25  # as two of the ratios scatter to either side of their targets
RATES = [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
HIDDEN, BATCH, SEEDS = 64, 128, 5
HAVE_GEOOPT = importlib.util.find_spec("geoopt") is not None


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


def _their_steps(U: np.ndarray, gradient: np.ndarray, count: int):
    import geoopt
    import torch

    weights = _on_manifold(U)
    optimizer = geoopt.optim.RiemannianAdam([weights], lr=1e-3)
    weights.grad = torch.tensor(gradient)

    def run():
        return clock(lambda: [optimizer.step() for _ in range(count)])[0]

    return lambda: float(np.mean(repeated(run))) / count


def step_times(effort: Effort) -> dict:
    """Time steps called one by one from Python, with the gradient given."""
    rows, rng = {}, np.random.default_rng(0)
    for (n, p), target in list(STEP_TARGETS.items())[: 1 if effort.toy else None]:
        arrays = haar(rng, (n, p)).astype("float32"), rng.normal(size=(n, p)).astype("float32")
        count = 3 if effort.toy else int(np.clip(2e9 / (n * p * p), 20, 2000))
        with jax.enable_x64(False):
            field = {
                "stiefax": _optax_steps(*arrays, count, constrained=True),
                "optax.adam": _optax_steps(*arrays, count, constrained=False),
            }
            if HAVE_GEOOPT:
                field["geoopt"] = _their_steps(*arrays, count)
            alternate(field, 1)  # compile
            times = alternate(field, 1 if effort.toy else ROUNDS)
        rows[f"{n}×{p}"] = {
            "seconds": summary(times["stiefax"]),
            "ratios": {key: ratios(value, times["stiefax"]) for key, value in times.items()},
            "target": target,
        }
    return rows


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
