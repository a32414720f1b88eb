import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from tests import reference

s, t, u = sympy.symbols("s t u")
a, b, c = cirq.LineQubit.range(3)
PARAMS = {"s": 0.37, "t": -0.81, "u": 0.55}


def circuits(circuit, observable, **options):
    plan = fg.GradientSampler().plan(circuit, observable, PARAMS, shots=10_000, **options)
    return plan.cost.shifted_circuits


def test_a_symbol_outside_the_light_cone_costs_no_circuit():
    circuit = cirq.Circuit(cirq.rx(s)(b), cirq.CNOT(b, a), fg.FSimGate(t, u)(b, c))
    result = fg.GradientSampler(seed=0).gradient(circuit, cirq.Z(a), PARAMS, shots=1000)
    assert result.cost.shifted_circuits == 2
    assert [result.gradient[n] for n in "tu"] == [result.stderr[n] for n in "tu"] == [0, 0]


def test_terms_outside_a_gates_light_cone_add_no_variance():
    circuit = cirq.Circuit(cirq.rx(s)(a), cirq.H(b))
    result = fg.GradientSampler(seed=0).gradient(
        circuit, cirq.Z(a) + 100 * cirq.Z(b), PARAMS, shots=10_000
    )
    assert result.stderr["s"] == pytest.approx(np.cos(0.37) / np.sqrt(9000), rel=0.05)


def test_only_the_light_cone_is_simulated():
    line = cirq.LineQubit.range(100)
    circuit = cirq.Circuit(cirq.rx(s).on_each(line), map(cirq.CZ, line[::2], line[1::2]))
    result = fg.GradientSampler().gradient(circuit, cirq.Z(line[50]), PARAMS)
    assert result.gradient["s"] == pytest.approx(-np.sin(0.37))


def test_symbols_in_one_angle_share_its_circuits():
    assert circuits(cirq.Circuit(cirq.rx(u - s * t)(a)), cirq.Z(a)) == 2
    assert circuits(cirq.Circuit(fg.FSimGate(u - s * t, 0.3)(a, b)), cirq.Z(a)) == 4
    assert circuits(cirq.Circuit(cirq.ParallelGate(cirq.rx(s + t), 2)(a, b)), cirq.Z(b)) == 2


def test_a_wide_phasor_takes_two_circuits():
    line = cirq.LineQubit.range(30)
    phasor = cirq.PauliStringPhasor(
        cirq.PauliString(cirq.X.on_each(line)), exponent_neg=s, exponent_pos=-s
    )
    plan = fg.GradientSampler(cirq.ZerosSampler()).plan(
        cirq.Circuit(phasor), cirq.Z(a), PARAMS, shots=100
    )
    assert plan.cost.shifted_circuits == 2


@pytest.mark.parametrize("letters", ["XYZZYX", "YIXIIZ"])
def test_a_wide_phasor_is_opened_along_neighbours(letters):
    grid = [cirq.GridQubit.rect(2, 3)[i] for i in (5, 0, 3, 2, 1, 4)]
    string = cirq.DensePauliString(letters)
    phasors = [
        cirq.PauliStringPhasorGate(string, exponent_neg=x, exponent_pos=0.2) for x in (s, 0.3)
    ]
    circuit = cirq.Circuit(
        cirq.H.on_each(grid), cirq.T.on_each(grid), (p.on(*grid) for p in phasors)
    )
    plan = fg.GradientSampler(method="csa").plan(circuit, cirq.Z(grid[0]), PARAMS)
    opened = cirq.unroll_circuit_op(plan.circuits()[0], tags_to_check=None)
    assert all(
        op.qubits[0].is_adjacent(op.qubits[1]) for op in opened.all_operations() if op.qubits[1:]
    )
    np.testing.assert_allclose(
        opened.unitary(), cirq.resolve_parameters(circuit, PARAMS).unitary(), atol=1e-12
    )


def test_a_wide_wait_is_kept():
    circuit = cirq.Circuit(cirq.wait(*cirq.LineQubit.range(6), nanos=40))
    (planned,) = fg.GradientSampler().plan(circuit, cirq.Z(a), {}).circuits()
    waits = cirq.unroll_circuit_op(planned, tags_to_check=None).all_operations()
    assert [op.gate for op in waits] == [cirq.WaitGate(cirq.Duration(nanos=40))] * 6


def test_shifted_circuits_keep_the_users_moments_and_tags():
    inner = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.rx(s)(a), cirq.CZ(a, b)))
    circuit = cirq.Circuit.from_moments(inner, [], cirq.ry(t)(a).with_tags("mine"), cirq.measure(a))
    for shifted in fg.GradientSampler(method="csa").plan(circuit, cirq.Z(a), PARAMS).circuits():
        assert [len(moment) for moment in shifted] == [1, 0, 1]
        assert shifted[2][a].tags == ("mine",)


def test_assume_real_halves_real_rotations_among_other_real_gates():
    phasor = cirq.PauliStringPhasor(
        cirq.X(a) * cirq.Y(b) * cirq.Z(c), exponent_neg=t, exponent_pos=-t
    )
    circuit = cirq.Circuit(cirq.H(a), cirq.Y(c), cirq.givens(s)(a, b), phasor, cirq.Y(b) ** u)
    circuit.append(cirq.depolarize(0.1)(a))
    observable = cirq.Y(a) * cirq.Y(b) + cirq.X(a) + cirq.Z(b)
    result = fg.GradientSampler().gradient(circuit, observable, PARAMS, assume_real=True)
    assert (circuits(circuit, observable), result.cost.shifted_circuits) == (8, 6)
    assert result.gradient == pytest.approx(
        reference.gradient(circuit, observable, PARAMS), abs=1e-9
    )


@pytest.mark.parametrize(
    ("operation", "observable", "message"),
    [
        (cirq.S(a), cirq.Z(a), r"S\(q\(0\)\) is not"),
        (cirq.rx(t + 0.81)(a), cirq.Z(a), "turns complex as 't' moves"),
        (cirq.S.with_probability(0.5)(a), cirq.Z(a), "is not"),
        (cirq.H(a), cirq.Y(a) * cirq.X(b), "odd number of Y"),
    ],
)
def test_assume_real_is_refused_unless_all_is_real(operation, observable, message):
    with pytest.raises(ValueError, match=message):
        circuits(cirq.Circuit(operation, cirq.givens(s)(a, b)), observable, assume_real=True)
