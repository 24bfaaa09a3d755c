"""What format 1 stored still opens. The pickle was written by that release, and never changes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import stiefax as sx
from tests.oracles import CASE_I, ROOT


@pytest.fixture
def stored():
    return pickle.loads((ROOT / "tests" / "stored_format_1.pickle").read_bytes())


def test_results_open_whole(stored):
    for result in stored["result"], stored["batch"].best(), stored["landscape"].result.best():
        result = pickle.loads(pickle.dumps(jax.jit(lambda x: x)(result)))
        assert result.converged and "Converged" in repr(result)
        assert_allclose([result.value, CASE_I(result.point)], 4)
    value, grad_norm, step_size, point = stored["result"].history
    assert_allclose(value, jax.vmap(CASE_I)(point))
    assert len(grad_norm) == len(step_size) == stored["result"].steps + 1


def test_a_landscape_opens_whole(stored):
    landscape = stored["landscape"]
    assert landscape.counts.sum() == 12 and "minimum" in repr(landscape)
    assert_allclose(landscape.points[landscape.labels], landscape.result.point, atol=1e-6)
    assert np.isfinite(landscape.intervals).all()


def test_training_goes_on_from_a_pickled_state(stored):
    params, optimizer = stored["params"], sx.optim.adam(0.1, constrained={"U": True, "b": False})
    gradients = jax.grad(lambda x: CASE_I(x["U"]) + jnp.sum((x["b"] - 1) ** 2))(params)
    updates, _ = optimizer.update(gradients, stored["state"], params)
    found = optax.apply_updates(params, updates)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-13), found, stored["next"])


def test_a_result_with_terms_and_a_network_open_whole():
    stored = pickle.loads((ROOT / "tests" / "stored_format_1_terms.pickle").read_bytes())
    result, network = jax.jit(lambda x: x)(stored["result"]), stored["network"]
    assert result.converged and result.violation < 1e-8 and "Converged" in repr(result)
    assert_allclose(result.point, [0.8, 0, 0.6, 0], atol=1e-8)
    assert_allclose(result.duals[1], 1.75, atol=1e-6)
    assert result.history.evaluations[-1] == result.evaluations
    assert len(network.minima) == len(network.edges) == 4 and "minim" in repr(network)
    assert_allclose(network.barrier(0, 1), 0.5)


def test_a_batch_in_which_only_some_starts_turned_to_newton_opens_whole():
    batch = pickle.loads((ROOT / "tests" / "stored_format_1_turned.pickle").read_bytes())
    assert [batch[0].method, batch[1].method] == ["AdaptiveLBFGS, then Newton", "AdaptiveLBFGS"]
    assert_allclose(batch.value, 2 - 2 * np.cos(np.pi / 202))
