"""Refuses a simulation that would not fit in memory, before it starts."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import pathlib

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(qubits: int, *, density: bool, copies: int, itemsize: int = 16) -> None:
    """Checks that `copies` state vectors, or density matrices, fit in this machine."""
    needed = copies * itemsize * 2 ** (2 * qubits if density else qubits)
    if needed > machine_memory():
        kind = "density matrices" if density else "state vectors"
        size = (
            f"{needed / 2**30:,.0f} GiB" if needed < 2**60 else f"2^{math.log2(needed):.0f} bytes"
        )
        raise ValueError(
            f"Simulating {qubits} qubits is too large for memory: {copies} {kind} take {size}, and "
            f"this machine has {machine_memory() / 2**30:,.0f} GiB. Use fewer qubits"
            f"{', leave out the noise' * density}, or sample on a processor with shots=."
        )


@functools.cache
def machine_memory() -> float:
    """Bytes of memory, or the container's limit. With neither known, allocation fails."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits)
