"""Takes the shots of `fit_fsim`'s rounds: on any sampler, or through an Engine's back end."""

import datetime
import os
from collections.abc import Callable, Sequence
from typing import Protocol

import cirq
import numpy as np

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.engine import EngineBackend
from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.calibration.pairs import Pair
from cirq_fsimgrad.fitting.circuits import fit_sweep, job_repetitions, outcome_counts
from cirq_fsimgrad.fitting.design import FitRound
from cirq_fsimgrad.fitting.model import FitSettings
from cirq_fsimgrad.observables.measurements import MEASUREMENT_KEY


class Sweeps(Protocol):
    """Runs the rounds of one fit. Making one checks what can be checked, and spends nothing."""

    @property
    def date(self) -> datetime.datetime:
        """When the latest round was measured."""

    def measure(
        self, group: Sequence[Pair], fit_round: FitRound, choose: Callable[[], list[FitSettings]]
    ) -> tuple[list[FitSettings], np.ndarray]:
        """Runs one round on pairs that share no qubit.

        Returns:
            Each pair's settings, which are those of `choose` unless the round has run before; and
            the counts of the outcomes 00, 01, 10 and 11, of shape (pairs, points, 4).
        """

    def finish(self) -> None:
        """Called once the fit is complete, so that nothing need be kept for a second try."""


def sweeps_on(
    sampler: cirq.Sampler,
    gate: str,
    groups: Sequence[Sequence[Pair]],
    shots: int,
    journal: str | os.PathLike[str] | None,
) -> Sweeps:
    """The way to run a fit on this sampler."""
    backend = getattr(sampler, "_backend", None)  # A GradientSampler's, from the layer above.
    if not (ours := isinstance(backend, Backend)):
        backend = EngineBackend.from_sampler(sampler, journal=journal)
    if isinstance(backend, EngineBackend):
        from cirq_fsimgrad.fitting.engine_sweeps import EngineSweeps  # Imports cirq_google.

        return EngineSweeps(backend, gate, groups, shots, journal, backend_is_reused=ours)
    if journal is not None:
        raise ValueError(
            "journal= records Engine jobs. Give fit_fsim engine.get_sampler(name) or a "
            "GradientSampler.from_engine, or leave it out."
        )
    return SamplerSweeps(sampler, gate, shots)


class SamplerSweeps:
    """Calls a sampler's `run_sweep`."""

    def __init__(self, sampler: cirq.Sampler, gate: str, shots: int) -> None:
        self._sampler, self._gate, self._shots = sampler, native_gate(gate), shots

    @property
    def date(self) -> datetime.datetime:
        return datetime.datetime.now(datetime.UTC)

    def measure(
        self, group: Sequence[Pair], fit_round: FitRound, choose: Callable[[], list[FitSettings]]
    ) -> tuple[list[FitSettings], np.ndarray]:
        settings = choose()
        circuit, sweep = fit_sweep(self._gate, group, settings)
        counts = np.zeros((len(group), len(sweep), 4), dtype=int)
        for batch in job_repetitions(len(sweep), fit_round.repetitions(self._shots)):
            results = self._sampler.run_sweep(circuit, sweep, batch)
            rows = [result.measurements[MEASUREMENT_KEY] for result in results]
            shapes, shape = [row.shape for row in rows], (batch, 2 * len(group))
            if shapes != [shape] * len(sweep):
                raise RuntimeError(
                    f"Asked the sampler for {len(sweep)} results of shape {shape},"
                    f" but got {len(shapes)} of shapes {sorted(set(shapes))}."
                )
            counts += np.stack(list(map(outcome_counts, rows)), axis=1)
        return settings, counts

    def finish(self) -> None:
        pass
