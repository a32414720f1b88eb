"""Two calls are one only if nothing that decides their answer differs."""

import itertools

import cirq
import hypothesis
import numpy as np
import openfermion
import pytest
import scipy.sparse
import sympy
from hypothesis import strategies

import cirq_fsimgrad as fg
from cirq_fsimgrad.derivatives.gradient import Gradient
from cirq_fsimgrad.derivatives.hessian.hessian import Hessian
from cirq_fsimgrad.derivatives.method import Method
from cirq_fsimgrad.derivatives.metric.metric import Metric
from cirq_fsimgrad.execution.call import Call, CallOptions
from cirq_fsimgrad.execution.call_identity import identify
from cirq_fsimgrad.execution.memo import Memo

a, b, c = cirq.GridQubit.rect(1, 3, top=4, left=4)
t, p = sympy.symbols("t p")
PARAMS = {"t": 0.5, "p": 0.25}
START = cirq.Moment(cirq.H(a), cirq.ry(p)(b))
ENERGY = cirq.X(a) * cirq.Z(b) + 0.5 * cirq.Z(a)
HESSIAN = {"derivative": Hessian()}


class Turn(cirq.Gate):
    """A gate whose repr hides its speed. At t = 0.5, all have the same matrix."""

    def __init__(self, speed, angle=t):
        self.speed, self.angle = speed, angle

    def _num_qubits_(self):
        return 1

    def _parameter_names_(self):
        return cirq.parameter_names(self.angle)

    def _is_parameterized_(self):
        return cirq.is_parameterized(self.angle)

    def _resolve_parameters_(self, resolver, recursive):
        return Turn(self.speed, resolver.value_of(self.angle, recursive))

    def _decompose_(self, qubits):
        yield cirq.rx(self.speed * (self.angle - 0.5)).on(*qubits)

    def __repr__(self):
        return "Turn()"


def identity(then=None, observable=ENERGY, params=PARAMS, circuit=None, derivative=None, **options):
    """That of START and then these operations."""
    circuit = circuit or cirq.Circuit(START, cirq.rx(t)(a) if then is None else then)
    options = CallOptions(**{"shots": 1000} | options)
    call = Call(circuit, observable, params, options, derivative or Gradient())
    return identify(call, {}, Method(), Memo())


def is_same(first, second):
    return first.name == second.name and first.has_sums(second.sums)


def inside(*operations):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operations))


def weighted(coefficient):
    return cirq.PauliString(cirq.Z(a), coefficient=coefficient)


TURN = cirq.rx(t)(a)
BENT = t + (t - 0.5) ** 2  # At t = 0.5, it differs from t only in its second derivative.
CIRCUITS = [
    TURN,
    cirq.rx(t)(b),
    cirq.ry(t)(a),
    cirq.rx(0.5)(a),
    cirq.rx(2 * p)(a),
    cirq.rx(1 - t)(a),
    cirq.rx(2 * t**2)(a),
    cirq.rx(t * 1e-12)(a),
    cirq.rx(t * 2e-12)(a),
    Turn(1)(a),
    Turn(2)(a),
    TURN.with_tags("mine"),
    TURN.with_tags("yours"),
    [cirq.Moment(), cirq.Moment(TURN)],
    [cirq.Moment(TURN, cirq.X(b))],
    [cirq.Moment(TURN), cirq.Moment(cirq.X(b))],
    [TURN, cirq.I(c)],
    [TURN, cirq.CZ(a, b)],
    [TURN, cirq.CZ(a, b).with_tags("no_compile")],
    [TURN, cirq.MatrixGate(cirq.unitary(cirq.CZ))(a, b)],
    [TURN, cirq.CNOT(a, b)],
    [TURN, cirq.CNOT(b, a)],
    [TURN, inside(cirq.CZ(a, b))],
    [TURN, inside(cirq.CZ(a, b).with_tags("no_compile"))],
    [TURN, inside(cirq.CZ(a, b)).repeat(3)],
    [TURN, cirq.wait(a, nanos=10)],
    [TURN, cirq.wait(a, nanos=11)],
    [TURN, cirq.wait(a, nanos=100 * p)],
    [TURN, cirq.wait(a, nanos=200 * p)],
    [TURN, cirq.measure(a, key="m")],
    [TURN, cirq.measure(a, key="m", invert_mask=(True,))],
    [TURN, cirq.measure(a, key="m"), cirq.Moment(cirq.X(b))],
    [TURN, cirq.measure(a, key="m"), cirq.Moment(cirq.X(b).with_classical_controls("m"))],
]
OBSERVABLES = [
    [ENERGY],
    [ENERGY, cirq.Z(a)],
    [cirq.Z(a), ENERGY],
    2 * ENERGY,
    -ENERGY,
    1e-12 * ENERGY,
    2e-12 * ENERGY,
    ENERGY + 1e-6,
    ENERGY + 1e-6 * cirq.Z(b),
    ENERGY + 1e10 * cirq.Z(c),
    1.01 * ENERGY + 1e10 * cirq.Z(c),
    cirq.Z(a) * cirq.X(b) + 0.5 * cirq.Z(a),
    *map(weighted, (0.5, t, 1 - t, 2 * p)),
    *(cirq.ProjectorString({a: bit, b: 1 - bit}) for bit in (0, 1)),
    np.diag([1.0, 2, 3, 4]),
    scipy.sparse.csr_array(np.diag([1.0, 3, 2, 4])),
    np.kron(cirq.unitary(cirq.X), cirq.unitary(cirq.Y)),
    lambda bits: bits[0],
    lambda bits: bits[1],
    lambda bits: 1e10 * bits[0] * bits[1] + bits[0],
    lambda bits: 1e10 * bits[0] * bits[1] + bits[1],
    openfermion.FermionOperator("0^ 0"),
    openfermion.FermionOperator("1^ 1"),
    openfermion.FermionOperator("0^ 1") + openfermion.FermionOperator("1^ 0"),
]
OTHERS = [
    {"params": {"t": 0.500001, "p": 0.25}},
    {"params": {"p": 0.25, "t": 0.5}},
    {"params": PARAMS | {"unused": 1}},
    {"params": {"t": 2 * p, "p": 0.25}},
    {"params": {"t": 0.25 + p, "p": 0.25}},
    {"params": [PARAMS]},
    {"params": [PARAMS, {"t": 0.6, "p": 0.25}]},
    {"params": [{"t": 0.6, "p": 0.25}, PARAMS]},
    {"params": [PARAMS, {"t": 0.6, "p": 0.25}], "observable": weighted(t)},
    {"params": [PARAMS, {"t": 0.6, "p": 0.25}], "observable": weighted(BENT)},
    {"wrt": ["t"]},
    {"wrt": []},
    {"shots": 1001},
    {"precision": 1e-9},
    {"precision": 2e-9},
    {"seconds": 5},
    {"seconds": 5.0001},
    {"assume_real": True},
    {"initial_state": 1},
    {"initial_state": 2},
    {"initial_state": cirq.KET_PLUS(a) * cirq.KET_ZERO(b)},
    HESSIAN,
    HESSIAN | {"then": cirq.rx(BENT)(a)},
    HESSIAN | {"observable": weighted(t)},
    HESSIAN | {"observable": weighted(BENT)},
    {"derivative": Metric(), "observable": None},
    {"derivative": Metric(block_diagonal=True), "observable": None},
]


def test_calls_that_differ_are_never_one():
    calls = [{"then": each} for each in CIRCUITS] + [{"observable": each} for each in OBSERVABLES]
    calls += OTHERS
    identities = [identity(**call) for call in calls]
    for (i, first), (j, second) in itertools.combinations(enumerate(identities), 2):
        assert not is_same(first, second), (calls[i], calls[j])
    for call, first in zip(calls, identities, strict=True):
        assert first.is_whole and is_same(first, identity(**call)), call


@pytest.mark.parametrize(
    "call",
    [
        {"params": cirq.ParamResolver({t: 0.5, p: 0.25})},
        {"wrt": [p, "t"]},
        {"then": cirq.rx(BENT)(a)},
        {"observable": 0.5 * cirq.Z(a) + cirq.Z(b) * cirq.X(a)},
        {"observable": ENERGY + 1e-17 * cirq.Y(b)},
        {"observable": ENERGY.matrix([a, b])},
    ],
)
def test_the_same_call_may_be_written_in_another_way(call):
    assert is_same(identity(**call), identity())


def test_a_batch_is_the_same_whether_or_not_its_circuits_are_one_object():
    first, equal = (cirq.Circuit(START, cirq.rx(t)(a)) for _ in range(2))
    assert is_same(identity(circuit=[first, first]), identity(circuit=[first, equal]))


def test_a_curvature_that_only_rounding_has_left_does_not_count():
    flip = cirq.PhasedXPowGate(exponent=t, phase_exponent=p)(a)
    first, second = (identity(flip, params={"t": x, "p": 0.21}, **HESSIAN) for x in (1, 1 + 2e-16))
    assert is_same(first, second)


@hypothesis.settings(derandomize=True, max_examples=25, deadline=None)
@hypothesis.given(strategies.integers(-(10**7), 10**7), strategies.integers(1, 12))
def test_last_bits_never_count_even_where_rounding_would_part_them(number, digits):
    def at(x, error=0.0):
        angle = x + error
        operations = [cirq.rx(t)(a), fg.FSimGate(t, angle)(a, b)]
        observable = ENERGY + angle * cirq.Y(b)
        return identity(operations, observable, {"t": angle, "p": 0.25}, seconds=3 + error)

    step = (number % 10**digits + 0.5) / 10**digits  # Halfway between two rounded values.
    assert is_same(at(np.nextafter(step, 0)), at(np.nextafter(step, 1)))
    assert not is_same(at(step), at(step, 1e-6))


def test_a_function_of_too_many_bits_to_try_is_not_known_by_its_trials():
    circuit = cirq.Circuit(cirq.rx(t).on_each(cirq.LineQubit.range(17)))
    assert not identity(circuit=circuit, observable=lambda bits: bits.all()).is_whole
