"""Picks the back end for what the user gave `GradientSampler`."""

from __future__ import annotations

import os

import cirq

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.built_in import SimulatorBackend
from cirq_fsimgrad.backends.cirq_sampler import SamplerBackend
from cirq_fsimgrad.backends.engine import EngineBackend
from cirq_fsimgrad.backends.seeding import Seeds
from cirq_fsimgrad.tasks import Workers


def backend_for(
    sampler: cirq.Sampler | EngineBackend | None,
    seeds: Seeds,
    executor: object,
    journal: str | os.PathLike[str] | None,
) -> Backend:
    """An Engine's back end, any other sampler's, or for None the built-in simulator."""
    if not isinstance(sampler, cirq.Sampler | EngineBackend | None):
        raise TypeError(
            f"Expected a cirq.Sampler, but got {sampler!r}. For an Engine, use "
            "GradientSampler.from_engine(engine, processor_id)."
        )
    workers = Workers(executor)
    engine = (
        EngineBackend.from_sampler(sampler, journal=journal)
        if isinstance(sampler, cirq.Sampler)
        else sampler
    )
    if engine is not None:
        if workers.parallel:
            raise ValueError("An Engine runs its own jobs. Leave out executor=.")
        engine.seeds = seeds
        return engine
    if journal is not None:
        raise ValueError(
            "journal= records Engine jobs. Use GradientSampler.from_engine, or leave it out."
        )
    if isinstance(sampler, cirq.Sampler):
        return SamplerBackend(sampler, seeds, workers)
    return SimulatorBackend(seeds, workers)
