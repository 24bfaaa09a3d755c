"""What the device in use has to offer."""

import os

import jax


def platform() -> str:
    """Return the kind of device to write programs for: that on which new arrays are made.

    `STIEFAX_PLATFORM=gpu` overrides it, so that a CPU can run or export a GPU's programs.
    """
    if chosen := os.environ.get("STIEFAX_PLATFORM"):
        if chosen not in ("cpu", "gpu", "tpu"):
            raise ValueError(f"STIEFAX_PLATFORM must be cpu, gpu, tpu or unset, not {chosen!r}.")
        return chosen
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


def memory() -> int:
    """Return the bytes that a device holds: those of the host if it does not say, or a guess."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if platform() == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 2**33


def cores() -> int:
    """Return how many threads can run compiled programs side by side."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
