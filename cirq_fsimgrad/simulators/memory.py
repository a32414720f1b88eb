"""Refuses a simulation that would not fit in memory, before it starts."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import pathlib

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(
    qubits: int, *, density: bool, copies: int, itemsize: int = 16, advice: str = "Use fewer qubits"
) -> None:
    """Checks that `copies` state vectors, or density matrices, fit in this machine."""
    needed = copies * itemsize * 2 ** (2 * qubits if density else qubits)
    held = f"{copies} {'density matrices' if density else 'state vectors'}"
    require_room(needed, f"{qubits} qubits", held, advice + ", leave out the noise" * density)


def require_room(needed: int, what: str, held: str, advice: str) -> None:
    """Checks that `needed` bytes fit in this machine. The other arguments word the error."""
    if needed > machine_memory():
        size = (
            f"{needed / 2**30:,.0f} GiB" if needed < 2**60 else f"2^{math.log2(needed):.0f} bytes"
        )
        raise ValueError(
            f"Simulating {what} is too large for memory: {held} take {size}, and this machine has "
            f"{machine_memory() / 2**30:,.0f} GiB. {advice}, or sample on a processor with shots=."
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
