"""Gives a wrapped simulator a random stream of our choosing.

Cirq has no way to reseed a simulator. Without one, `seed=` could not make it reproducible, and
its copies on an executor's workers would all draw the same numbers, which would make the error
bars too small. So the attribute that holds its generator is found by type, and replaced.
"""

from __future__ import annotations

import contextlib
import copy
import importlib
import types
from collections.abc import Iterator

import cirq
import numpy as np


def next_seed(rng: np.random.Generator | None) -> int | None:
    """A seed from `rng`, if there is one."""
    return None if rng is None else int(rng.integers(2**63))


def can_seed(sampler: cirq.Sampler) -> bool:
    """Whether the sampler holds a NumPy random generator."""
    return bool(_generators(sampler))


@contextlib.contextmanager
def seeded(sampler: object, seed: int | None) -> Iterator[None]:
    """Has the sampler draw from `seed` for the duration, if there is a seed."""
    own = {} if seed is None else _generators(sampler)
    try:
        for name, generator in own.items():
            modern = isinstance(generator, np.random.Generator)
            source = np.random.PCG64(seed)
            setattr(
                sampler, name, (np.random.Generator if modern else np.random.RandomState)(source)
            )
        yield
    finally:
        for name, generator in own.items():
            setattr(sampler, name, generator)


class PortableSampler:
    """A sampler for a worker. Simulators hold modules, such as `np.random`, that pickle rejects."""

    def __init__(self, sampler: cirq.Sampler) -> None:
        self._shell = copy.copy(sampler)
        held = vars(self._shell)
        self._modules = {k: v.__name__ for k, v in held.items() if isinstance(v, types.ModuleType)}
        held.update(dict.fromkeys(self._modules))

    def __call__(self) -> cirq.Sampler:
        """A copy of the sampler that no other task shares."""
        sampler = copy.copy(self._shell)
        vars(sampler).update({k: importlib.import_module(v) for k, v in self._modules.items()})
        return sampler


def _generators(sampler: object) -> dict[str, object]:
    return {
        name: value
        for name, value in getattr(sampler, "__dict__", {}).items()
        if value is np.random or isinstance(value, np.random.RandomState | np.random.Generator)
    }
