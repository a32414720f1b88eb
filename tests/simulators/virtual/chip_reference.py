"""An imperfect chip written out in Cirq's own gates and channels, as the docs describe it."""

import itertools

import cirq
import cirq_google
import numpy as np

from cirq_fsimgrad.simulators.virtual.clock import PointTimes
from tests.simulators.virtual import reference

NATIVES = {cirq.CZ: "cz", cirq_google.SYC: "sycamore", cirq.SQRT_ISWAP: "sqrt_iswap"}


def probabilities(processor, chip, circuit, seconds=0.0, shot_detunings=None):
    """The outcomes of a circuit that ends by measuring all its qubits, in order.

    `shot_detunings` has one shot's detuning of each qubit, in rad/ns.
    """
    qubits, model = sorted(circuit.all_qubits()), reference.model(processor)
    now = PointTimes(np.array([seconds]))
    *moments, readout = circuit
    nanos = [max(_nanos(processor, op) for op in moment) for moment in moments]
    pulses = [all(isinstance(op.gate, cirq.PhasedXZGate) for op in moment) for moment in moments]
    operations = []
    for index, moment in enumerate(moments):
        noise = _noise(model, moment, qubits)
        operations += [_performed(chip, op, seconds) for op in moment]
        operations += [op for op in noise if isinstance(op.gate, cirq.DepolarizingChannel)]
        during = 0 if pulses[index] else nanos[index]
        after = nanos[index + 1] if any(pulses[index + 1 : index + 2]) else 0
        pairs = [set(op.qubits) for op in moment if op.gate in NATIVES]
        for a, b in itertools.combinations(qubits, 2):
            if a.is_adjacent(b):
                angle = chip.idle_zz(a, b) * (after if {a, b} in pairs else during + after)
                if sum(a in pair or b in pair for pair in pairs) == 2:
                    angle += chip.parallel_zz(a, b)
                operations.append(cirq.ZZ(a, b) ** (2 * angle / np.pi))
        for place, qubit in enumerate(qubits):
            detuning = chip.detuning(qubit) + chip.detuning_drift(qubit, now)[0]
            detuning += 0 if shot_detunings is None else shot_detunings[place]
            decayed = 1 - np.exp(-chip.extra_decay(qubit, now)[0] * (during + after))
            operations.append(cirq.rz(detuning * (during + after)).on(qubit))
            operations.append(cirq.amplitude_damp(decayed).on(qubit))
        operations += [op for op in noise if isinstance(op.gate, cirq.KrausChannel)]
    operations += _noise(model, readout, qubits)
    simulator = cirq.DensityMatrixSimulator(dtype=np.complex128)
    state = simulator.simulate(cirq.Circuit(operations), qubit_order=qubits).final_density_matrix
    return state.diagonal().real


def _noise(model, moment, qubits):
    """The channels that Google's model adds to one moment."""
    circuit = cirq.Circuit.from_moments(cirq.Z.on_each(qubits), moment)
    noisy = cirq.flatten_to_ops(model.noisy_moments(circuit, qubits)[1:])
    return [op for op in noisy if not op.tags and not cirq.is_measurement(op)]


def _performed(chip, op, seconds):
    if op.gate in NATIVES:
        return chip.angles(*op.qubits, NATIVES[op.gate], seconds).to_gate().on(*op.qubits)
    if isinstance(op.gate, cirq.PhasedXZGate):
        return cirq.PhasedXZGate(
            x_exponent=op.gate.x_exponent * chip.amplitude(*op.qubits),
            z_exponent=op.gate.z_exponent,
            axis_phase_exponent=op.gate.axis_phase_exponent,
        ).on(*op.qubits)
    return op


def _nanos(processor, op):
    if isinstance(op.gate, cirq.WaitGate):
        return op.gate.duration.total_nanos()
    kind = type(op.gate)
    # Cirq's model times a SYC as the first gate in its table of which that is a subclass.
    return reference.properties(processor).gate_times_ns[
        cirq.FSimGate if op.gate == cirq_google.SYC else kind
    ]
