"""The compiler for one resolved circuit."""

from __future__ import annotations

import cirq

from cirq_fsimgrad.calibration import FSimCalibration
from cirq_fsimgrad.circuits.flat_circuit import resolved_steps
from cirq_fsimgrad.compiler.blocks import check_qubits
from cirq_fsimgrad.compiler.layout import NativeCircuit
from cirq_fsimgrad.compiler.refusals import refusal
from cirq_fsimgrad.compiler.target import Target


def compile_to_native(
    circuit: cirq.AbstractCircuit,
    *,
    gate: str,
    calibration: FSimCalibration | None = None,
    device: cirq.Device | None = None,
) -> cirq.Circuit:
    """Rewrites a circuit as alternating layers of PhasedXZ gates and one native two-qubit gate.

    Each two-qubit gate takes the fewest native gates that can make it, and gates that share a
    moment start together. Subcircuits are opened, and terminal measurements end the circuit.

    Args:
        circuit: A circuit with no symbols, noise or mid-circuit measurement.
        gate: "sycamore", "sqrt_iswap", "cz", or "fsim" for a device with tunable fSim.
        calibration: If given, the result has the circuit's unitary when each native gate acts
            as its pair's measured gate, rather than as the ideal one.
        device: If given, the qubits and pairs are checked against it.

    Returns:
        A circuit with the same unitary, up to a global phase.

    Raises:
        ValueError: Names an operation that cannot be compiled, or the pairs that cannot be
            compensated.
    """
    target = Target(gate, device, calibration)
    steps, measurements = resolved_steps(circuit)
    layout = NativeCircuit(steps, [()] * len(steps), (), target)
    for measurement in measurements:
        check_qubits(measurement.qubits, measurement, target)
        if not target.accepts(measurement):
            raise refusal(
                measurement,
                "the device does not offer this measurement."
                " Change the basis with one-qubit gates, and use cirq.measure.",
            )
    return cirq.Circuit.from_moments(*layout.moments({}), *cirq.Circuit(measurements))
