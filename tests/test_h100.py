"""Programs compile for an H100 within bounds. Nothing runs, and nothing is timed."""

import pytest

from benchmarks import h100

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not h100.HAS_CUDA, reason='it needs pip install ".[h100]"'),
]

POINTS = {"float32": (100_000, 4, 2), "float64": (20_000, 20, 4), "complex64": (2000, 100, 8)}
# The most flags that the host reads in a pass. Then the most launches and temporaries for each of
# the points: the benchmark's target, or else a seventh more than XLA makes of it in JAX 0.12.
BOUNDS = {
    "the paper's method": (1, (30, 10), (40, 10), (80, 8)),
    "the default method": (1, (45, 60), (144, 69), (184, 51)),
    "`GradientFlow`": (1, (19, 10), (71, 8), (71, 9)),
    "`critical_points`": (2, (54, 13), (61, 10), (75, 12)),
    "an `L1` term": (2, (90, 85), (182, 71), (235, 54)),
    "`random_point`": (0, (37, 5), (71, 3), (140, 3)),
    "`project`": (1, (15, 3), (18, 2), (15, 2)),
    "`adam`": (2, (46, 6), (46, 4), (60, 4)),
    "`muon`": (2, (78, 10), (84, 4), (111, 4)),
    "`constrain`": (2, (40, 5), (42, 3), (51, 4)),
}


@pytest.fixture(autouse=True)
def unoptimised_machine_code(monkeypatch):
    """It changes neither the kernels nor the memory, and it compiles sooner."""
    flags = "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations=true"
    monkeypatch.setenv("XLA_FLAGS", flags)


@pytest.mark.parametrize("dtype", POINTS)
@pytest.mark.parametrize("name", h100.PROGRAMS)
def test_a_pass_calls_no_library_and_stays_within_its_bounds(name, dtype):
    waits, *bounds = BOUNDS[name]
    launches, temporaries = dict(zip(POINTS, bounds, strict=True))[dtype]
    found = h100.measured(name, POINTS[dtype], dtype)
    assert found["library_calls"] == 0 and found["waits"] <= waits, found
    assert 0 < found["launches"] <= launches and found["temporaries"] <= temporaries, found


def test_ten_million_starts_fit_a_card_of_16_gb():
    """JAX takes three quarters of a card, and `multistart` assumes 8 GiB where none is found."""
    found = h100.measured("the default method", (10**7, 4, 2), "float32")
    assert 10**7 * 32 < found["bytes"] < 2**33 / 2


def test_a_library_call_is_counted():
    """Nine columns are beyond those for which products are written out."""
    assert h100.measured("`constrain`", (100, 300, 9), "complex64")["library_calls"] > 0
