"""What a fit on an imperfect virtual chip should find."""

import cirq
import numpy as np

from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.calibration.angles import ANGLES, angles_of, wrap
from cirq_fsimgrad.simulators.virtual.clock import PointTimes


def true_angles(chip, pair, gate, seconds, near):
    """The pair's gate at a time, with the phases that it gathers until the next gate."""
    times, now = chip.properties.gate_times_ns, PointTimes(np.array([seconds]))
    pulse = times[cirq.PhasedXZGate]
    cycle = pulse + next(t for kind, t in times.items() if isinstance(native_gate(gate), kind))
    a, b = (cycle * (chip.detuning(q) + chip.detuning_drift(q, now)[0]) for q in pair)
    phases = np.array([0, b, a, a + b]) + 2 * pulse * chip.idle_zz(*pair) * np.array([0, 1, 1, 0])
    unitary = cirq.unitary(chip.angles(*pair, gate, seconds).to_gate())
    return angles_of(np.diag(np.exp(1j * phases)) @ unitary, near)


def errors_and_stderrs(found, truth):
    """Two lists, in the order of `ANGLES`."""
    errors = [wrap(getattr(found, name) - getattr(truth, name)) for name in ANGLES]
    return errors, [getattr(found, f"{name}_stderr") for name in ANGLES]
