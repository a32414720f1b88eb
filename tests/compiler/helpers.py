"""Experiments, devices and checks shared by the compiler's tests."""

import dataclasses
import functools

import cirq
import cirq_google
import numpy as np
import sympy
from cirq_google.api import v2

from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.circuits.variants import Variant
from cirq_fsimgrad.compiler import Template
from cirq_fsimgrad.sampler import GradientSampler

GATES = ("sycamore", "sqrt_iswap", "cz")
s, t = sympy.symbols("s t")

# A line that all three processors have.
LINE = a, b, c, d = [cirq.GridQubit(5, column) for column in range(1, 5)]

device = functools.cache(cirq_google.engine.create_device_from_processor_id)


@functools.cache
def tunable_device():
    """Weber's grid, with tunable fSim as its only two-qubit gate."""
    spec = v2.device_pb2.DeviceSpecification()
    spec.CopyFrom(device("weber").to_proto())
    del spec.valid_gates[:]
    for name in ("phased_xz", "meas", "fsim_via_model"):
        getattr(spec.valid_gates.add(), name).SetInParent()
    return cirq_google.GridDevice.from_proto(spec)


def spec_with_cz_powers(processor="willow_pink"):
    spec = v2.device_pb2.DeviceSpecification()
    spec.CopyFrom(device(processor).to_proto())
    spec.valid_gates.add().cz_pow_gate.SetInParent()
    return spec


def with_echoes(experiment):
    """The same experiment, with our echoes asked for."""
    bases = {base: dataclasses.replace(base, echoes=True) for base in experiment.base_circuits}
    variants = tuple(Variant(bases[v.base], v.edits) for v in experiment.variants)
    return dataclasses.replace(experiment, variants=variants)


def pulses_on(circuit, qubit):
    """For each π pulse on the qubit, the number of two-qubit layers and waits before it."""
    found, layers = [], 0
    for moment in circuit:
        op = moment.operation_at(qubit)
        if any(len(o.qubits) > 1 or isinstance(o.gate, cirq.WaitGate) for o in moment):
            layers += 1
        elif op and cirq.has_unitary(op) and abs(cirq.unitary(op)[0, 0]) < 1e-6:
            found.append(layers)
    return found


def drifting(circuit, qubit, angle):
    """The gates, with the qubit turned about Z by `angle` in each two-qubit layer and wait."""
    moments = []
    for moment in circuit:
        if not cirq.is_measurement(moment):
            moments.append(moment)
            if any(len(o.qubits) > 1 or isinstance(o.gate, cirq.WaitGate) for o in moment):
                moments.append(cirq.Moment(cirq.rz(angle)(qubit)))
    return cirq.Circuit(moments)


def experiment_of(*problem, **options):
    return batch_of(*problem, **options).experiment


def batch_of(circuit, params, observable=None, method="auto"):
    """The expansion of a gradient; by default of an observable with three bases."""
    if observable is None:
        qubits = sorted(circuit.all_qubits())
        observable = sum(cirq.PauliString(map(p.on, qubits)) for p in (cirq.X, cirq.Y, cirq.Z))
    sampler = GradientSampler(cirq.ZerosSampler(), method=method)
    return sampler.plan(circuit, observable, params, shots=100_000)._batch


def pairs_in(circuit):
    """The gates on two qubits, with their moments."""
    found = circuit.findall_operations(lambda o: len(o.qubits) == 2 and not cirq.is_measurement(o))
    return list(found)


def shape(circuit):
    return [sorted((type(op.gate).__name__, op.qubits) for op in moment) for moment in circuit]


def assert_same_unitary(actual, expected, atol=1e-8):
    qubits = sorted(actual.all_qubits() | expected.all_qubits())
    matrices = [circuit.unitary(qubit_order=qubits) for circuit in (actual, expected)]
    cirq.testing.assert_allclose_up_to_global_phase(*matrices, atol=atol, rtol=0)


def assert_native(circuit, gate):
    """Each moment is PhasedXZ gates or native ones, and no two one-qubit gates meet."""
    last = {}
    for moment in circuit:
        if cirq.is_measurement(moment):
            assert moment is circuit[-1]
            continue
        (width,) = {len(op.qubits) for op in moment}
        for op in moment:
            if width == 1:
                assert type(op.gate) is cirq.PhasedXZGate
                assert last.get(op.qubits[0]) != 1
            elif gate == "fsim":
                assert type(op.gate) is cirq.FSimGate
                assert cirq_google.FSimViaModelTag() in op.tags
            else:
                assert op.gate is native_gate(gate)
            last.update(dict.fromkeys(op.qubits, width))


def check_template(experiment, target, perform=lambda circuit: circuit):
    """Checks every variant against Cirq's unitary, and gives the number of native gates."""
    template = Template(experiment, target)
    base = template.circuit(0, 0)
    assert_native(base, target.gate)
    if target.device is not None:
        target.device.validate_circuit(base)
    for variant in range(len(experiment.variants)):
        basis = variant % len(experiment.measurements)
        circuit = template.circuit(variant, basis)
        assert shape(circuit) == shape(base)
        assert target.gate == "fsim" or pairs_in(circuit) == pairs_in(base)
        assert_same_unitary(perform(circuit), experiment.circuit(variant, basis))
    return len(pairs_in(base))


def interaction(x, y, z):
    """exp(i(x·XX + y·YY + z·ZZ))."""
    gates = (cirq.XX ** (-2 * x / np.pi), cirq.YY ** (-2 * y / np.pi), cirq.ZZ ** (-2 * z / np.pi))
    return np.linalg.multi_dot([cirq.unitary(gate) for gate in gates])


def random_local(rng):
    return np.kron(*(cirq.testing.random_unitary(2, random_state=rng) for _ in range(2)))
