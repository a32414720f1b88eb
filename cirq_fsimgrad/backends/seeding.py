"""Where random numbers come from, and how a wrapped simulator is given ours.

Cirq has no way to reseed a simulator. Without one, `seed=` could not make it reproducible, and
its copies in other processes would all draw the same numbers, which would make the error bars too
small. So the attribute that holds its generator is found by type, and replaced for a while.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.backends.simulator_introspection import Path, copy_with, find
from cirq_fsimgrad.pickling import PicklesAnything


class Seeds:
    """A source of seeds: the user's stream, or else fresh entropy at each use and in each copy."""

    def __init__(self, seed: int | np.random.Generator | None = None) -> None:
        self._rng = None if seed is None else np.random.default_rng(seed)
        self._is_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _is_copy=True)

    def next(self) -> int:
        """Another seed."""
        return int((self._rng or np.random.default_rng()).integers(2**63))

    def next_for(self, sampler: object) -> int | None:
        """A seed for a wrapped sampler, or None to leave it its own stream."""
        if self._rng is not None:
            return self.next()
        # Forked processes start with equal copies of NumPy's global stream.
        shared = self._is_copy and any(g is np.random for g in _generators(sampler).values())
        return self.next() if shared else None


def can_seed(sampler: cirq.Sampler) -> bool:
    """Whether the sampler holds a NumPy random generator."""
    return bool(_generators(sampler))


@contextlib.contextmanager
def seeded(sampler: Any, seed: int | None) -> Iterator[Any]:
    """Has the sampler draw from `seed` for the duration, if there is a seed."""
    own = {} if seed is None else _generators(sampler)
    try:
        for index, (path, generator) in enumerate(own.items()):
            source = np.random.PCG64(seed).jumped(index)
            modern = isinstance(generator, np.random.Generator)
            _put(sampler, path, (np.random.Generator if modern else np.random.RandomState)(source))
        yield sampler
    finally:
        for path, generator in own.items():
            _put(sampler, path, generator)


class WorkerSampler(PicklesAnything):
    """A sampler for the tasks of an executor, which may be threads or other processes."""

    def __init__(self, sampler: cirq.Sampler) -> None:
        self._sampler = sampler

    def __call__(self) -> cirq.Sampler:
        """A copy of the sampler that a task can seed without affecting any other."""
        return copy_with(self._sampler, _generators(self._sampler))


def _generators(sampler: object) -> dict[Path, object]:
    found = find(
        sampler,
        lambda v: v is np.random or isinstance(v, np.random.RandomState | np.random.Generator),
    )
    return {path: each for path, each in found if not isinstance(path[-1], int)}


def _put(holder: Any, path: Path, value: object) -> None:
    for key in path[:-1]:
        holder = holder[key] if isinstance(holder, list | tuple | dict) else vars(holder)[key]
    (holder if isinstance(holder, dict) else vars(holder))[path[-1]] = value
