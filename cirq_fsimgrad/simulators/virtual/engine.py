"""Builds the virtual Engine around our simulator."""

from __future__ import annotations

from typing import TYPE_CHECKING

import cirq
import numpy as np

from cirq_fsimgrad.simulators.virtual.simulator import NoisySweepSimulator

if TYPE_CHECKING:
    import cirq_google


def virtual_engine(
    processor_id: str, *, seed: int | np.random.Generator | None = None
) -> cirq_google.engine.SimulatedLocalEngine:
    """cirq-google's noisy virtual Engine, on a simulator that is much quicker at sweeps.

    The device, the calibration and the distribution of outcomes are those of
    `create_default_noisy_quantum_virtual_machine(processor_id, cirq.DensityMatrixSimulator)`.

    Args:
        processor_id: "rainbow", "weber" or "willow_pink".
        seed: Makes the shots reproducible. Without it, each copy of the Engine draws its own.
    """
    return engine_with_noise(processor_id, seed=seed)


def engine_with_noise(
    processor_id: str,
    properties: cirq_google.GoogleNoiseProperties | None = None,
    *,
    extra_noise: cirq.NoiseModel | None = None,
    seed: int | np.random.Generator | None = None,
) -> cirq_google.engine.SimulatedLocalEngine:
    """A virtual Engine that reports its snapshot's calibration, whatever noise it really has.

    `properties` defaults to the snapshot's. The rest is as in `NoisySweepSimulator`.
    """
    from cirq_google import engine

    known = engine.list_virtual_processors()
    if not isinstance(processor_id, str) or processor_id not in known:
        raise ValueError(f"There is no virtual processor {processor_id!r}. Choose one of {known}.")
    if properties is None:
        properties = engine.load_device_noise_properties(processor_id)
    calibration = engine.load_median_device_calibration(processor_id)
    processor = engine.SimulatedLocalProcessor(
        processor_id=processor_id,
        sampler=NoisySweepSimulator(properties, extra_noise=extra_noise, seed=seed),
        device=engine.create_device_from_processor_id(processor_id),
        program_validator=_accept_any_program,
        calibrations={calibration.timestamp // 1000: calibration},
        device_specification=engine.virtual_engine_factory.create_device_spec_from_processor_id(
            processor_id
        ),
    )
    return engine.SimulatedLocalEngine([processor])


def _accept_any_program(*_: object) -> None:
    """The processor's default is a lambda that does the same, and cannot be pickled."""
