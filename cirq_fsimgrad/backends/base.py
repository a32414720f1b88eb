"""The interface between a plan and whatever runs it."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Iterator, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.planning.experiment import Experiment, Requests, Samples


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """How a back end will sample a batch of requests. Making one spends nothing.

    Attributes:
        requests: The same requests, with the shots that each will really get: at least
            `MIN_SHOTS` each, and no more in all than were asked for.
        jobs: The number of jobs, or batches, that will be submitted.
        seconds: The estimated processor time, or None where there is no processor.
        run: Runs the jobs, and yields one `Samples` a request, in any order.
        circuit: Builds the resolved circuit of a (variant, basis) as it will be run.
    """

    requests: Requests
    jobs: int
    seconds: float | None
    run: Callable[[], Iterator[Samples]]
    circuit: Callable[[int, int], cirq.Circuit]


class Backend(abc.ABC):
    """Runs the circuits of an `Experiment`."""

    @property
    @abc.abstractmethod
    def sampler(self) -> cirq.Sampler:
        """The sampler that runs users' own circuits."""

    @abc.abstractmethod
    def schedule(self, experiment: Experiment, requests: Requests) -> Schedule:
        """Prepares to sample, and raises ValueError for whatever cannot be run."""

    def readout_errors(self, qubits: Sequence[cirq.Qid]) -> np.ndarray:
        """One row a qubit: the chances that 0 reads as 1, and that 1 reads as 0."""
        raise ValueError(
            "correct_readout=True needs a processor's calibration, and this sampler has none. "
            "Use GradientSampler.from_engine, or leave correct_readout off."
        )

    def finish(self) -> None:  # noqa: B027
        """Called once a gradient's last round has been received in full."""
