"""What the device in use has to offer."""

import contextlib
import os
import pathlib

import jax

_USUAL_MEMORY = 2**33  # bytes, to assume where the system does not say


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
    return _host_memory() if platform() == "cpu" else _USUAL_MEMORY


def _host_memory() -> int:
    if not hasattr(os, "sysconf"):
        return _USUAL_MEMORY
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for name in "memory.max", "memory/memory.limit_in_bytes":  # of a container, in cgroups 2 and 1
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def spare_memory() -> int:
    """Return the bytes that one piece of work on the host may take: half of all there are, and no
    more than the limits of the process leave."""
    spare = [_host_memory() // 2]
    with contextlib.suppress(OSError):  # only Linux enforces such limits
        pages = list(map(int, pathlib.Path("/proc/self/statm").read_text().split()))
        import resource

        for kind, used in (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5]):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                spare.append(limit - used * resource.getpagesize())
    return max(min(spare), 0)


def cores() -> int:
    """Return how many threads can run compiled programs side by side."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
