"""A back end's answer to a plan: what it would spend, and how to start it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import cirq
import numpy as np

from cirq_fsimgrad.planning.experiment import Requests, Samples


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


@dataclasses.dataclass(frozen=True, eq=False)
class ExactSchedule:
    """How a back end will compute exact values.

    Attributes:
        jobs: The number of batches that will be given to a sampler.
        run: Yields `BASE` and each variant once, with a value for each observable.
        by_observable: Whether `run` instead yields each observable's number once, with the base
            circuit's value and then each insertion's.
    """

    jobs: int
    run: Callable[[], Iterator[tuple[int, np.ndarray]]]
    by_observable: bool = False
