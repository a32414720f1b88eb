"""The interface between a plan and whatever runs it."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import cirq
import numpy as np

from cirq_fsimgrad.planning.experiment import Experiment, Requests
from cirq_fsimgrad.planning.observables import Observables
from cirq_fsimgrad.planning.schedule import ExactSchedule, Schedule


class Backend(abc.ABC):
    """Runs the circuits of an `Experiment`."""

    noise: cirq.NoiseModel | None = None
    """The noise that a simulator adds to each circuit, which planning has to allow for."""

    @property
    @abc.abstractmethod
    def sampler(self) -> cirq.Sampler:
        """The sampler that runs users' own circuits."""

    @property
    def name(self) -> str:
        """What errors call it."""
        return type(self.sampler).__name__

    @abc.abstractmethod
    def schedule(self, experiment: Experiment, requests: Requests) -> Schedule:
        """Prepares to sample, and raises ValueError for whatever cannot be run."""

    def schedule_exact(self, experiment: Experiment, observables: Observables) -> ExactSchedule:
        """Prepares to compute exact expectation values."""
        raise ValueError(
            f"An exact gradient needs a simulator, but {self.name} can only "
            "sample. Pass shots= or precision=, or use GradientSampler() for exact values."
        )

    def readout_errors(
        self, qubits: Sequence[cirq.Qid], schedule: Schedule | None = None
    ) -> np.ndarray:
        """One row a qubit: the chances that 0 reads as 1, and that 1 reads as 0.

        If `schedule` re-attaches to earlier shots, they are the chances of that time.
        """
        raise ValueError(
            "correct_readout=True needs a processor's calibration, and this sampler has none. "
            "Use GradientSampler.from_engine, or leave correct_readout off."
        )

    def finish(self) -> None:  # noqa: B027
        """Called once a gradient's last round has been received in full."""
