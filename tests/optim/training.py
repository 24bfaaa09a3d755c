"""A training loop as users write it."""

import jax
import optax

import stiefax as sx
from stiefax._scan import scan

OPTIMIZERS = {
    "sgd": lambda rate, **options: sx.optim.sgd(rate, 0.9, **options),
    "adam": sx.optim.adam,
    "adamw": lambda rate, **options: sx.optim.constrain(optax.adamw(rate), **options),
    "parametrize": lambda rate, **options: sx.optim.parametrize(optax.adamw(rate), **options),
}


def stepper(optimizer, loss):
    def step(carry, _=None):
        params, state = carry
        updates, state = optimizer.update(optax.tree.conj(jax.grad(loss)(params)), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return step


def train(optimizer, loss, params, steps):
    """Return the parameters after each step."""
    return scan(stepper(optimizer, loss), (params, optimizer.init(params)), length=steps)[1]
