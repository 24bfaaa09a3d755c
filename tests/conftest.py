import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import settings

from stiefax.tracing import host

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("STIEFAX_TUNING", "1")  # with which a rewrite that fails is an error
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=8, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help='let jit="auto" always compile')


@pytest.fixture(autouse=True)
def placement(request, monkeypatch):
    """No test's solves count towards the compilation in another."""
    host._accounts.clear()
    if request.config.getoption("compiled"):
        monkeypatch.setattr(host.Account, "__init__", lambda self: setattr(self, "spent", 1.0))


@pytest.fixture
def gpu(monkeypatch):
    """Take the branches for an accelerator, on the CPU."""
    monkeypatch.setenv("STIEFAX_PLATFORM", "gpu")


def pytest_configure():
    """The tests spend most of their time compiling, which these flags cut by half or more.

    Set XLA_FLAGS, even to nothing, to do without. The demo, docs and notebooks always run without.
    """
    if "XLA_FLAGS" in os.environ:
        return
    flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    older = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    os.environ["XLA_FLAGS"] = flags + older
    jax.devices()
    del os.environ["XLA_FLAGS"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def float32():
    """JAX as it comes, without float64."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    events = []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("mostly_slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)
