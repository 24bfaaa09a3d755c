"""The tuned path, the plain path and bare JAX agree, and the plain one stands alone."""

import pytest

from tests import oracles, random_costs

COUNT = len(random_costs.OPERATIONS)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(i, marks=[] if i == 12 else pytest.mark.slow) for i in [*range(COUNT), 41]],
)
def test_a_random_cost_has_the_same_value_and_gradient_on_every_path(seed):
    random_costs.check(seed)


SOLVE = """
import stiefax as sx
solve = lambda u: sx.minimize(lambda u: u[0], u, atol=1e-5).value
assert abs(solve(jax.numpy.ones(3)) + 1) < 1e-5
print("stiefax.cpu.options" in sys.modules)
"""


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "setup",
    [
        "os.environ['STIEFAX_TUNING'] = '0'",
        "import optax; jax.__version_info__ = (9, 0, 0)",
        "import optax, jax.experimental.xla_metadata as x; del x.set_xla_metadata",
    ],
)
def test_the_plain_path_is_taken(setup):
    code = f"import os, sys, jax\nos.environ.pop('STIEFAX_TUNING', None)\n{setup}\n{SOLVE}"
    assert oracles.run_python("-c", code) == "False\n"


def test_a_misspelt_choice_is_refused(monkeypatch):
    monkeypatch.setenv("STIEFAX_TUNING", "off")
    with pytest.raises(ValueError, match="must be 0, 1 or unset"):
        random_costs.sx.minimize(sum, [1.0, 2.0])
