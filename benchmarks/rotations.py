"""Learn the rotation that is applied to a language model's activations before quantisation.

The loss is their kurtosis, which is lower the better they suit a uniform grid. The activations are
those that enter the fourth block of distilgpt2 as it reads Python's language reference.
"""

import functools
import math
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

import stiefax as sx

from .tables import Table, duration, number, spread
from .timing import Effort, alternate, clock, ratios, summary

MODEL, LAYER, CONTEXT, TOKENS, HELD_OUT = "distilbert/distilgpt2", 3, 256, 32_768, 4096
BATCH, STEPS, SEEDS, TIMED_STEPS = 1024, 60, 3, 5
OURS, BY_HAND, TORCH = "`parametrize(optax.adam)`", "Cayley by hand", "PyTorch's `orthogonal`"


def activations(toy: bool) -> np.ndarray:
    """Return a row for each token, with the mean 0 and the mean square 1, as after a layer norm."""
    if toy:
        X = np.random.default_rng(0).laplace(size=(2 * HELD_OUT, 24))
    else:
        import torch
        from transformers import AutoModel, AutoTokenizer

        text = " ".join(" ".join(topics.values()).split())
        tokens = AutoTokenizer.from_pretrained(MODEL)(text, verbose=False)["input_ids"][:TOKENS]
        model = AutoModel.from_pretrained(MODEL, output_hidden_states=True)
        with torch.no_grad():
            batches = torch.tensor(tokens).reshape(-1, 8, CONTEXT)
            X = np.concatenate([model(x).hidden_states[LAYER].flatten(0, 1) for x in batches])
    return ((X - X.mean(1, keepdims=True)) / X.std(1, keepdims=True)).astype("float32")


def hadamard(rng: np.random.Generator, n: int) -> np.ndarray:
    """Return an orthonormal Hadamard matrix with random signs, from Paley's of order 12."""
    residues = np.array([0, *(1 if pow(k, 5, 11) == 1 else -1 for k in range(1, 11))])
    ones = np.ones((1, 11))
    paley = np.eye(12) + np.block([[0, ones], [-ones.T, scipy.linalg.circulant(residues)]])
    H = np.kron(paley, scipy.linalg.hadamard(n // 12)) / math.sqrt(n)
    return (rng.choice([-1, 1], (n, 1)) * H).astype("float32")


def kurtosis(R, X):
    squares = (X @ R) ** 2
    return (squares * squares).mean()


def _cayley(Z, start):
    A, identity = (Z - Z.T) / 2, jnp.eye(len(Z))
    return start @ jnp.linalg.solve(identity - A / 2, identity + A / 2)


def _with_optax(make, by_hand: bool = False):
    """Each contender maps a start and a rate to a step, and to a reader of the rotation."""
    rotation = _cayley if by_hand else lambda R, _: R

    @functools.partial(jax.jit, donate_argnums=0)
    def update(carry, start, rate, X):
        gradient = jax.grad(lambda x: kurtosis(rotation(x, start), X))(carry[0])
        updates, state = make(rate).update(gradient, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    def begin(start, rate):
        start = jnp.asarray(start)
        x = jnp.zeros_like(start) if by_hand else jnp.copy(start)
        carry = x, make(rate).init(x)

        def step(X):
            nonlocal carry
            carry = jax.block_until_ready(update(carry, start, rate, X))

        return step, lambda: np.asarray(rotation(carry[0], start))

    return begin


def _with_torch(kind: str, start: np.ndarray, rate: float):
    import geoopt
    import pogo.base
    import torch

    layer = torch.nn.Module()
    layer.weight = torch.nn.Parameter(torch.tensor(start[None] if kind == "pogo" else start))
    if kind == "geoopt":
        layer.weight = geoopt.ManifoldParameter(layer.weight.data, geoopt.EuclideanStiefel())
        optimizer = geoopt.optim.RiemannianAdam(layer.parameters(), lr=rate)
    elif kind == "pogo":
        optimizer = pogo.POGO(layer.parameters(), pogo.base.VectorAdam(), lr=rate)
    else:
        torch.nn.utils.parametrizations.orthogonal(layer, orthogonal_map=kind)
        optimizer = torch.optim.Adam(layer.parameters(), lr=rate)

    def step(X):
        optimizer.zero_grad()
        kurtosis(layer.weight.reshape(start.shape), torch.from_numpy(X)).backward()
        optimizer.step()

    return step, lambda: layer.weight.detach().numpy().reshape(start.shape)


# Each with the rate from which the search for its best one begins.
CONTENDERS = {
    OURS: (_with_optax(lambda rate: sx.optim.parametrize(optax.adam(rate))), 0.016),
    BY_HAND: (_with_optax(optax.adam, by_hand=True), 0.016),
    TORCH: (functools.partial(_with_torch, "cayley"), 0.016),
    "`muon`": (_with_optax(sx.optim.muon), 0.064),
    "`constrain(optax.adam)`": (_with_optax(lambda x: sx.optim.constrain(optax.adam(x))), 0.008),
    "`sx.optim.adam`": (_with_optax(sx.optim.adam), 0.032),
    "geoopt": (functools.partial(_with_torch, "geoopt"), 1.024),
    "POGO": (functools.partial(_with_torch, "pogo"), 0.128),
}


def _held_out_loss(begin, rate: float, X: np.ndarray, seed: int, steps: int) -> float:
    rng = np.random.default_rng(seed)
    step, rotation = begin(hadamard(rng, X.shape[1]), rate)
    for rows in rng.integers(len(X) - HELD_OUT, size=(steps, BATCH)):
        step(X[rows])
    R = rotation()
    # A matrix that has shrunk would have a lower loss, so judge the nearest orthonormal one.
    is_feasible = np.abs(R.T @ R - np.eye(len(R))).max() < 1e-2
    return float(kurtosis(sx.project(R), X[-HELD_OUT:])) if is_feasible else math.inf


def _best_rate(loss, rate: float) -> float:
    """Halve or double the rate until both of its neighbours have a higher loss."""
    for _ in range(12):
        best = min(rate, rate / 2, rate * 2, key=loss)
        if best == rate:
            return rate
        rate = best
    raise RuntimeError("No best rate was bracketed.")


def _step_time(begin, rate: float, X: np.ndarray):
    step, batch = begin(hadamard(np.random.default_rng(0), X.shape[1]), rate)[0], X[:BATCH]
    return lambda: clock(lambda: [step(batch) for _ in range(TIMED_STEPS)])[0] / TIMED_STEPS


def before_quantisation(effort: Effort) -> Table:
    X, steps = activations(effort.toy), 2 if effort.toy else STEPS
    seeds = range(1, 1 if effort.toy else SEEDS)  # beside the one that finds the rate
    table = Table(["optimiser", "best rate", "kurtosis", "at half, at twice the rate", "a step"])
    means, timers = {}, {}
    with jax.enable_x64(False):
        for name, (begin, guess) in CONTENDERS.items():

            @functools.cache
            def loss(rate: float, begin=begin) -> float:
                return _held_out_loss(begin, rate, X, 0, steps)

            rate = guess if effort.toy else _best_rate(loss, guess)
            losses = [loss(rate), *(_held_out_loss(begin, rate, X, k, steps) for k in seeds)]
            means[name], timers[name] = np.mean(losses), _step_time(begin, rate, X)
            best = f"{means[name]:.3f} ({min(losses):.3f}–{max(losses):.3f})"
            beside = (
                f"{x:.3f}" if x < math.inf else "miss" for x in map(loss, [rate / 2, rate * 2])
            )
            table.add(name, number(rate), best, ", ".join(beside))
        times = alternate(timers, effort.rounds)
        first = np.mean([_held_out_loss(begin, 1.0, X, k, 0) for k in (0, *seeds)])
    for row in table.rows:
        is_ours = row[0] == OURS
        ratio = ratios(times[row[0]], times[OURS])
        row.append(duration(summary(times[OURS])) if is_ours else spread(ratio))
    table.note = f"The Hadamard start has a kurtosis of {first:.3f}."
    for peer in BY_HAND, TORCH:
        table.aim(f"kurtosis over that of {peer}", round(means[OURS] / means[peer], 3), most=1)
    table.aim("a step over one by hand", ratios(times[OURS], times[BY_HAND])[0], most=1.2)
    return table
