"""Names a batch of work, the same way in every process.

The name comes from the experiment and not from its compiled circuits, whose one-qubit angles are
not unique: they may differ between machines or after a recalibration while the work is the same.
Journals hold these names, so a change here makes their users pay again.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.backends.engine.jobs import Job
from cirq_fsimgrad.planning.experiment import Experiment, Step

_RESOLUTION = 1e-7  # About that of the float32 angles that Engine receives.


def fingerprint(setting: Any, experiment: Experiment, round: int, jobs: Sequence[Job]) -> str:
    """A digest of everything that decides what the jobs measure.

    Args:
        setting: Says where and how the jobs run, in values that JSON can hold.
        experiment: The circuits.
        round: The batch's number within its gradient.
        jobs: The whole batch.
    """
    steps, replacements = experiment.steps, experiment.replacements
    outline = {
        "setting": setting,
        "steps": [[s.moment, s.part, _names(s.qubits), _tags(s.origin)] for s in steps],
        "gates": [_fixed_gate(s) for s in steps],
        "replacements": [[int(r.step), _names(r.qubits)] for r in replacements],
        "measured": _names(experiment.measured),
        "bases": experiment.bases,
        "round": int(round),
        "jobs": [[j.repetitions, j.variants.tolist(), j.bases.tolist()] for j in jobs],
    }
    digest = hashlib.sha256(json.dumps(outline, sort_keys=True).encode())
    for matrix in [s.unitary for s in steps] + [r.unitary for r in replacements]:
        parts = np.ascontiguousarray(matrix, dtype=complex).view(float)
        digest.update(np.rint(parts / _RESOLUTION).astype("<i8").tobytes())
    return digest.hexdigest()[:32]


def _names(qubits: Sequence[cirq.Qid]) -> list[str]:
    return [str(q) for q in qubits]


def _fixed_gate(step: Step) -> str | float | None:
    """What a matrix does not show: the length of a wait, and whether a gate is sent as it is."""
    gate = step.operation.gate
    if isinstance(gate, cirq.WaitGate):
        return float(gate.duration.total_picos())
    return None if cirq.is_parameterized(step.origin) else type(gate).__name__


def _tags(operation: cirq.Operation) -> list[str]:
    """The tags' reprs, or their types' names where the repr is an address in memory."""
    return [
        type(tag).__qualname__ if type(tag).__repr__ is object.__repr__ else repr(tag)
        for tag in operation.tags
    ]
