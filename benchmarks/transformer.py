"""A small Flax transformer with orthonormal attention, in bfloat16 on four devices.

It predicts the next character of Python's language reference, as `pydoc_data` holds it. Every run
stops halfway, and goes on from an Orbax checkpoint.
"""

import functools
import tempfile
from pydoc_data.topics import topics

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import stiefax as sx

from .tables import Table
from .timing import Effort, in_new_process

WIDTH, HEADS, LAYERS, CONTEXT, BATCH, STEPS = 64, 4, 2, 32, 32, 400
RATES = [1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
MASK = sx.by_path({"*Attention*/out/kernel": sx.Flattened(), "*Attention*/kernel": sx.Flattened(1)})
OPTIMIZERS = {
    "`optax.adamw`, unconstrained": optax.adamw,
    "`constrain(optax.adamw)`": lambda rate: sx.optim.constrain(
        optax.adamw(rate), constrained=MASK
    ),
    "`sx.optim.adam`": functools.partial(sx.optim.adam, constrained=MASK),
    "`sx.optim.muon`": functools.partial(sx.optim.muon, constrained=MASK),
}


class Transformer(nn.Module):
    layers: int

    @nn.compact
    def __call__(self, tokens):
        half = {"dtype": jnp.bfloat16, "param_dtype": jnp.bfloat16}
        x = nn.Embed(128, WIDTH, **half)(tokens)
        x += nn.Embed(CONTEXT, WIDTH, **half)(jnp.arange(CONTEXT))
        for _ in range(self.layers):
            attention = nn.MultiHeadAttention(HEADS, kernel_init=sx.initializer(), **half)
            x += attention(nn.LayerNorm(**half)(x), mask=nn.make_causal_mask(tokens))
            hidden = nn.Dense(2 * WIDTH, **half)(nn.LayerNorm(**half)(x))
            x += nn.Dense(WIDTH, **half)(nn.relu(hidden))
        return nn.Dense(128, **half)(nn.LayerNorm(**half)(x)).astype(jnp.float32)


def _batches(text: np.ndarray, count: int) -> np.ndarray:
    firsts = np.random.default_rng(0).integers(len(text) - CONTEXT, size=(count, BATCH, 1))
    return text[firsts + np.arange(CONTEXT + 1)]


def _through_a_checkpoint(tree):
    with tempfile.TemporaryDirectory() as folder, ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(f"{folder}/half", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(f"{folder}/half", tree)


def held_out_losses(toy: bool) -> dict:
    """Run in a process of its own, which can still choose its devices."""
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", False)
    mesh = jax.make_mesh((4,), ("x",), (AxisType.Auto,), devices=jax.devices("cpu"))
    split, whole = (NamedSharding(mesh, PartitionSpec(*x)) for x in (["x"], []))
    text = np.frombuffer(
        " ".join(" ".join(topics.values()).split()).encode("ascii", "ignore"), "u1"
    )
    steps, model = 4 if toy else STEPS, Transformer(1 if toy else LAYERS)
    train, held_out = _batches(text[:-50_000], steps), _batches(text[-50_000:], 20)

    def placement(tree):
        return jax.tree.map(lambda x: split if x.ndim > 1 and len(x) % 4 == 0 else whole, tree)

    @jax.jit
    def loss(params, batch):
        logits = model.apply(params, batch[:, :-1])
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, batch[:, 1:].astype(int)
        ).mean()

    first = jax.jit(model.init)(jax.random.key(0), train[0, :, :-1])

    def run(make) -> list[float]:
        start = first, make(1.0).init(first)

        @functools.partial(
            jax.jit, in_shardings=(placement(start), split, None), out_shardings=placement(start)
        )
        def step(carry, batch, rate):
            params, state = carry
            optimizer = make(rate)
            updates, state = optimizer.update(jax.grad(loss)(params, batch), state, params)
            return optax.apply_updates(params, updates), state

        losses = []
        for rate in RATES[:1] if toy else RATES:
            carry = jax.device_put(start, placement(start))
            for number, batch in enumerate(train):
                carry = jax.block_until_ready(step(carry, batch, rate * (1 - number / steps)))
                if number == steps // 2:
                    carry = _through_a_checkpoint(carry)
            assert make is optax.adamw or sx.feasibility(carry[0], MASK) < 0.2
            losses.append(float(np.mean([loss(carry[0], batch) for batch in held_out])))
        return losses

    return {name: run(make) for name, make in list(OPTIMIZERS.items())[toy : 2 if toy else None]}


def losses(effort: Effort) -> Table:
    table = Table(["first learning rate", *map(str, RATES)])
    for name, row in in_new_process(held_out_losses, effort.toy).items():
        table.add(name, *(f"**{x:.3f}**" if x == np.nanmin(row) else f"{x:.3f}" for x in row))
    return table
