import itertools

import cirq
import numpy as np
import pytest

from cirq_fsimgrad.compiler import Target, Template, compile_to_native
from cirq_fsimgrad.gates import EvolutionGate
from cirq_fsimgrad.gates.singlet import singlet_excitation
from tests.compiler.helpers import (
    GATES,
    LINE,
    a,
    assert_native,
    assert_same_unitary,
    b,
    c,
    check_template,
    d,
    device,
    experiment_of,
    pairs_in,
    t,
)


def evolution(strings, tau=t):
    terms = (weight * cirq.unitary(cirq.DensePauliString(s)) for s, weight in strings.items())
    return EvolutionGate(sum(terms), tau)


def compiled_count(operation, gate="cz"):
    circuit = cirq.Circuit(operation)
    compiled = compile_to_native(circuit, gate=gate, device=device("weber"))
    device("weber").validate_circuit(compiled)
    assert_native(compiled, gate)
    assert_same_unitary(compiled, circuit)
    return len(pairs_in(compiled))


@pytest.mark.parametrize("qubits", list(itertools.permutations([a, b, c])))
def test_three_qubit_gates_on_a_line_in_any_order(qubits):
    assert compiled_count(cirq.CCZ(*qubits)) == compiled_count(cirq.CCX(*qubits)) == 8
    assert compiled_count(cirq.CSWAP(*qubits)) <= 33
    assert (
        compiled_count(cirq.MatrixGate(cirq.testing.random_unitary(8, random_state=1))(*qubits))
        == 33
    )


@pytest.mark.parametrize("gate", GATES)
def test_a_fixed_four_qubit_gate_by_pauli_rotations(gate):
    assert compiled_count(cirq.Z(d).controlled_by(a, b, c), gate) > 0


def test_a_fixed_gate_by_its_own_decomposition():
    class Chain(cirq.Gate):
        def _num_qubits_(self):
            return 4

        def _decompose_(self, qubits):
            return [[cirq.H(p), cirq.CNOT(p, q)] for p, q in itertools.pairwise(qubits)]

    assert compiled_count(Chain()(*LINE)) == 3


@pytest.mark.parametrize("tau", [0, 0.4, np.pi, 7.3])
@pytest.mark.parametrize(
    ("strings", "count"),
    [({"XYZ": 1}, 4), ({"ZZI": 1, "IZZ": 0.5}, 4), ({"XIY": 1}, 6), ({"XZZY": 1, "YZZX": -1}, 10)],
)
def test_commuting_pauli_rotations_keep_their_count_at_every_angle(strings, count, tau):
    gate = evolution(strings)
    circuit = cirq.Circuit(gate(*LINE[: cirq.num_qubits(gate)]))
    experiment = experiment_of(circuit, {"t": tau}, method="polynomial")
    assert check_template(experiment, Target("cz", device("weber"))) == count


@pytest.mark.parametrize(("gate", "most"), list(zip(GATES, (58, 54, 33), strict=True)))
@pytest.mark.parametrize("tau", [0, 0.4])
def test_any_three_qubit_generator_and_its_shifts(gate, most, tau):
    circuit = cirq.Circuit(evolution({"XYZ": 1, "ZII": 0.3, "IXX": 0.7})(b, c, a))
    experiment = experiment_of(circuit, {"t": tau})
    assert check_template(experiment, Target(gate, device("weber"))) <= most


def test_a_symbolic_ccz():
    experiment = experiment_of(cirq.Circuit(cirq.CCZ(a, b, c) ** t), {"t": 0.3})
    assert check_template(experiment, Target("cz", device("weber"))) == 8


def test_refusals_name_the_gate_and_the_cure():
    target = Target("cz", device("weber"))
    with pytest.raises(ValueError, match=r"CCZ\(.*do not connect.*place=True"):
        compiled_count(cirq.CCZ(a, b, d))
    with pytest.raises(ValueError, match=r"MatrixGate\(q.* in moment 0: .*more than three"):
        compiled_count(cirq.MatrixGate(cirq.testing.random_unitary(16, random_state=0))(*LINE))
    circuit = cirq.Circuit(evolution({"XXXX": 1, "ZIII": 0.5, "IZZZ": 0.2})(*LINE))
    with pytest.raises(ValueError, match="Evol.*Trotter"):
        Template(experiment_of(circuit, {"t": 0.3}), target)


def test_the_cure_for_a_double_excitation_works():
    target = Target("sqrt_iswap", device("weber"))
    circuit = cirq.Circuit(singlet_excitation(LINE, (0, 0), (1, 1), t))
    with pytest.raises(ValueError, match="method='polynomial'"):
        Template(experiment_of(circuit, {"t": 0.3}), target)
    assert check_template(experiment_of(circuit, {"t": 0.3}, method="polynomial"), target) > 0


LONG_LINE = [cirq.GridQubit(5, column) for column in range(6)]


def test_a_pauli_rotation_follows_a_line():
    string = cirq.DensePauliString("XYZXYZ").on(*LONG_LINE)
    assert compiled_count(cirq.PauliStringPhasor(string, exponent_neg=0.3)) == 10
    circuit = cirq.Circuit(cirq.PauliStringPhasor(string, exponent_neg=t))
    assert check_template(experiment_of(circuit, {"t": 0.3}), Target("cz", device("weber"))) == 10


def test_a_wide_wait_is_kept():
    (moment,) = compile_to_native(cirq.Circuit(cirq.wait(*LONG_LINE, nanos=50)), gate="cz")
    assert moment.qubits == set(LONG_LINE)
    assert {operation.gate.duration for operation in moment} == {cirq.Duration(nanos=50)}


def test_parallel_rotations_need_no_coupler():
    experiment = experiment_of(cirq.Circuit(cirq.ParallelGate(cirq.X**t, 2)(a, d)), {"t": 0.3})
    assert check_template(experiment, Target("sycamore", device("weber"))) == 0
