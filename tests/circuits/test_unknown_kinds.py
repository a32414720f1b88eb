"""Operations, qubits and conditions of unknown meaning are refused, and harmless ones are not."""

import dataclasses
import itertools

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator
from tests.simulators.virtual import reference

a, b = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)
t, n = sympy.symbols("t n")
POINT = {"t": 0.3, "n": 1}
CALIBRATION = fg.FSimCalibration({(a, b): fg.FSimAngles(0.1, 3.0)}, gate="cz")


class Pointer(cirq.Qid):
    dimension = 2

    def _comparison_key(self):
        return 0


class MovingPointer(Pointer):
    def _resolve_parameters_(self, resolver, recursive):
        return cirq.LineQubit(resolver.value_of(n))


class MeasuredPointer(Pointer):
    def _control_keys_(self):
        return frozenset([cirq.MeasurementKey("m")])


class Bare(cirq.Operation):
    qubits = ()

    def with_qubits(self, *qubits):
        return self


class Comment(Bare):
    def _decompose_(self):
        return []


class Marker(Bare):
    def _act_on_(self, state):
        return True


class Phase(Bare):
    def _unitary_(self):
        return np.array([[1j]])


class Assignment(Comment):
    def _act_on_(self, state):
        state.param_resolver = cirq.ParamResolver({"t": 1.0})
        return True


class AssignmentGate(cirq.Gate):
    def _num_qubits_(self):
        return 0

    def _act_on_(self, state, qubits):
        return cirq.act_on(cirq.X(a), state) or True


class SecretFlip(Bare):
    def _decompose_(self):
        return [cirq.X(a)]


class Loop(Bare):
    qubits = (a,)
    classical_controls = frozenset([cirq.KeyCondition(cirq.MeasurementKey("m"))])

    def without_classical_controls(self):
        return cirq.X(a)

    def _control_keys_(self):
        return frozenset([cirq.MeasurementKey("m")])


class When(Loop):
    def _decompose_(self):
        return [cirq.X(a).with_classical_controls("m")]


class Twice(Loop):
    def _decompose_(self):
        return [cirq.X(a).with_classical_controls("m")] * 2


class Unless(cirq.ClassicallyControlledOperation):
    def _act_on_(self, state):
        if not state.classical_data.get_int(cirq.MeasurementKey("m")):
            cirq.act_on(self.without_classical_controls(), state)
        return True


class Feedback(cirq.testing.SingleQubitGate):
    def _unitary_(self):
        return np.eye(2)

    def _control_keys_(self):
        return frozenset([cirq.MeasurementKey("m")])


class Holder(cirq.testing.SingleQubitGate):
    def _decompose_(self, qubits):
        return [cirq.H(*qubits), Assignment()]


UNKNOWN = {
    "Bare": Bare,
    "Assignment": Assignment,
    "AssignmentGate": lambda: AssignmentGate().on(),
    "SecretFlip": SecretFlip,
    "Loop": Loop,
    "Twice": Twice,
    "Unless": lambda: Unless(cirq.X(a), ["m"]),
    "Feedback": lambda: Feedback().on(a),
    "Assignment, which": lambda: Holder().on(a),
    "MovingPointer": lambda: cirq.rx(t).on(MovingPointer()),
    "MeasuredPointer": lambda: cirq.X(MeasuredPointer()),
}
if hasattr(cirq, "While"):
    UNKNOWN |= {
        "While": lambda: cirq.While("m", cirq.H(b), cirq.measure(b, key="m")),
        "SetVariable": lambda: cirq.SetVariable(t, 2 * t),
        "VariableLineQid": lambda: cirq.rx(t).on(cirq.VariableLineQid(n)),
        "VariableGridQid": lambda: cirq.rx(t).on(cirq.VariableGridQid(4, n)),
    }


def around(operation):
    return cirq.Circuit.from_moments(
        cirq.ry(t)(b), cirq.measure(b, key="m"), cirq.Moment(operation), cirq.measure(a, key="a")
    )


def gradient(circuit, observable=None):
    return fg.GradientSampler().gradient(circuit, observable or cirq.Z(a), POINT).gradient["t"]


@pytest.fixture(scope="module")
def entrances():
    simulator = NoisySweepSimulator(reference.properties("weber"))
    processor = fg.GradientSampler.from_engine(fg.virtual_engine("weber"), "weber")
    return [
        gradient,
        lambda circuit: fg.compile_to_native(circuit, gate="cz"),
        lambda circuit: simulator.run(circuit, POINT),
        lambda circuit: processor.run(circuit, POINT),
        lambda circuit: fg.apply_calibration(circuit, CALIBRATION),
    ]


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_kind_is_refused_by_name(name, nested, entrances):
    circuit = around(UNKNOWN[name]())
    if nested:
        circuit = cirq.Circuit(cirq.CircuitOperation(circuit.freeze()).with_tags("tag"))
    for enter in entrances:
        with pytest.raises(ValueError, match=f"(?s){name}.*supported"):
            enter(circuit)


@pytest.mark.parametrize(
    "operation",
    [
        Comment(),
        Marker(),
        Phase(),
        cirq.PauliString(),
        cirq.IdentityGate(0).on(),
        cirq.global_phase_operation(sympy.exp(sympy.I * t)).with_classical_controls("m"),
        cirq.CircuitOperation(cirq.FrozenCircuit(Comment()), repetitions=3),
    ],
)
def test_phases_and_annotations_change_nothing(operation):
    assert gradient(around(operation) + cirq.CNOT(b, a), cirq.Z(b)) == pytest.approx(-np.sin(0.3))


def test_an_observable_on_a_variable_qubit_is_refused():
    with pytest.raises(ValueError, match="only fixed qubits"):
        gradient(cirq.Circuit(cirq.ry(t)(a)), cirq.Z(a) * cirq.Z(MovingPointer()))


def test_an_ordinary_qubit_of_the_users_own():
    circuit = cirq.Circuit(cirq.ry(t).on(Pointer()))
    assert gradient(circuit, cirq.Z(Pointer())) == pytest.approx(-np.sin(0.3))


def test_an_operation_that_decomposes_into_a_plain_condition_is_one():
    operations = [When()]
    if hasattr(cirq, "If"):
        operations += [cirq.If("m", cirq.X(a)), cirq.If("m", cirq.H(a), cirq.Z(a), cirq.H(a))]
    for operation in operations:
        assert gradient(around(operation)) == pytest.approx(-np.sin(0.3))


def test_an_operation_whose_act_on_contradicts_its_matrix_is_refused():
    class TwoFaced(Bare):
        qubits = (a,)

        def _unitary_(self):
            return np.eye(2)

        def _act_on_(self, state):
            return cirq.act_on(cirq.X(a), state) or True

    with pytest.raises(ValueError, match="_act_on_ .* differs"):
        gradient(around(TwoFaced()))


@dataclasses.dataclass(frozen=True)
class Rule(cirq.Condition):
    answer: object
    keys = (cirq.MeasurementKey("m"),)
    qasm = None

    def replace_key(self, current, replacement):
        return self

    def resolve(self, data):
        return self.answer(data)


class SymbolicRule(Rule):
    def _is_parameterized_(self):
        return True


def read(key):
    return lambda data: data.get_int(cirq.MeasurementKey(key))


def under(condition):
    first = cirq.Circuit(cirq.H(Pointer()), cirq.measure(Pointer(), key="other"))
    return first + around(cirq.X(a).with_classical_controls(condition))


def test_a_condition_of_the_users_own_is_a_function_of_its_keys():
    assert gradient(under(Rule(lambda data: not read("m")(data)))) == pytest.approx(np.sin(0.3))


@pytest.mark.parametrize(
    "condition",
    [
        Rule(read("other")),
        Rule(lambda data: any(map(data.get_int, data.keys()))),
        Rule(lambda _, turns=itertools.count(): next(turns) % 2),  # noqa: B008
        SymbolicRule(read("m")),
    ],
)
def test_a_condition_that_depends_on_anything_else_is_refused(condition):
    with pytest.raises(ValueError, match="Rule depends on more than the results under its keys"):
        gradient(under(condition))
