"""Gates of Cirq, cirq-google and OpenFermion, in and out of `wrt`, as Cirq simulates them."""

import cirq
import cirq_google
import numpy as np
import openfermion
import pytest
import sympy

from cirq_fsimgrad.circuits.leaves import leaves_of
from cirq_fsimgrad.models.model import RuleOptions
from tests.models.simulation import assert_refused, assert_right, on_line, subcircuit, x

Quadratic = openfermion.QuadraticFermionicSimulationGate
Cubic = openfermion.CubicFermionicSimulationGate
Quartic = openfermion.QuarticFermionicSimulationGate
WEIGHTS = (0.3 + 0.4j, -0.7, 0.2j)


def phasor(letters, **exponents):
    return cirq.PauliStringPhasorGate(cirq.DensePauliString(letters), **exponents)


DIFFERENTIABLE = [
    cirq.H**x,
    cirq.YY**x,
    cirq.CCX**x,
    cirq.ms(x),
    cirq.cphase(x),
    cirq.riswap(x),
    cirq.PhasedFSimGate(x, 0.1, 2 * x, 0.3, -x),
    cirq.PhasedXZGate(x_exponent=x, z_exponent=0.2, axis_phase_exponent=3 * x),
    cirq.PhasedXPowGate(exponent=x, phase_exponent=x, global_shift=0.2),
    cirq.PhasedISwapPowGate(exponent=x, phase_exponent=0.3),
    cirq.PauliInteractionGate(cirq.X, True, cirq.Y, False, exponent=x),
    cirq.DiagonalGate([x, 0.2, 0.3, x**2, 0, 1, 2, -x]),
    cirq.TwoQubitDiagonalGate([x, 0.2, 0.3, x**2]),
    cirq.ThreeQubitDiagonalGate([x, 0.2, 0.3, x**2, 0, 1, 2, -x]),
    cirq.PhaseGradientGate(num_qubits=3, exponent=x),
    cirq.ParallelGate(cirq.Y**x, 3),
    cirq.WaitGate(cirq.Duration(nanos=x), num_qubits=3),
    phasor("XY", exponent_neg=x),
    phasor("YIXZ", exponent_neg=x, exponent_pos=0.2),
    openfermion.FSWAP**x,
    openfermion.Rxxyy(x),
    openfermion.Ryxxy(x),
    openfermion.Rzz(x),
    openfermion.rot11(x),
    openfermion.rot111(x),
    openfermion.CRxxyy(x),
    openfermion.CRyxxy(x),
    openfermion.DoubleExcitation**x,
    Quadratic((0.3 + 0.4j, 0.5), exponent=x),
    Quadratic((0.3, 0.5), exponent=x, global_shift=0.3),
    Quadratic((x, 2 * x)),
    Cubic(WEIGHTS, exponent=x),
    Quartic(WEIGHTS, exponent=x),
]
ONLY_RESOLVABLE = [
    Cubic((x, 0.1, 0.2)),
    Quartic((x, 0.1, 0.2)),
    Quartic((sympy.I * x, 0.1j, 0.2), exponent=x),
    Cubic((0.3j, x, x), exponent=0.4),
]
FIXED = [
    cirq_google.SYC,
    cirq_google.WILLOW,
    cirq.CSWAP,
    cirq.SingleQubitCliffordGate.X_sqrt,
    cirq.CliffordGate.CNOT,
    cirq.DensePauliString("XYZ", coefficient=1j),
    cirq.DensePauliString("XYZIX", coefficient=-1),
    cirq.IdentityGate(5),
    cirq.QuantumFourierTransformGate(5),
    cirq.QuantumFourierTransformGate(4) ** -1,
    cirq.QubitPermutationGate([2, 0, 1, 4, 3]),
    cirq.UniformSuperpositionGate(21, 5),
    cirq.PhaseGradientGate(num_qubits=5, exponent=0.3),
    cirq.DiagonalGate(np.sin(np.arange(32)).tolist()),
    cirq.BooleanHamiltonianGate(["p", "q"], ["p ^ q", "p"], 0.4),
    cirq.MatrixGate(cirq.testing.random_unitary(8, random_state=1)),
    cirq.PhasedISwapPowGate(exponent=0.3, phase_exponent=0.2, global_shift=0.4),
    cirq.ControlledGate(cirq.rx(0.3), control_values=cirq.SumOfProducts([[0, 1], [1, 0]])),
    cirq.ControlledGate(cirq.rx(0.3), control_values=[0, 1, (0, 1), 1, 0]),
    phasor("XYIZY", exponent_neg=0.3, exponent_pos=0.1),
    Quartic(WEIGHTS, exponent=0.7),
]


def name(gate):
    return type(gate).__name__


def forms(gate):
    """Alone, under a control, under enough to be opened, and in a controlled subcircuit."""
    operation, control = on_line(gate), cirq.LineQubit(20)
    yield operation
    yield on_line(cirq.ControlledGate(gate))
    if (width := cirq.num_qubits(gate)) < 4:
        yield on_line(cirq.ControlledGate(gate, control_values=[0, 1, 1, 0][: 5 - width]))
    yield subcircuit(operation, cirq.rx(x).on(operation.qubits[0]), repetitions=2).controlled_by(
        control
    )


@pytest.mark.parametrize("gate", DIFFERENTIABLE, ids=name)
def test_in_wrt(gate):
    assert_right(on_line(gate), wrt="tx")


@pytest.mark.parametrize("gate", DIFFERENTIABLE, ids=name)
def test_in_wrt_under_a_control(gate):
    assert_right(on_line(cirq.ControlledGate(gate)), wrt="x")


@pytest.mark.parametrize("gate", DIFFERENTIABLE + ONLY_RESOLVABLE + FIXED, ids=name)
def test_out_of_wrt(gate):
    for operation in forms(gate):
        assert_right(operation)


@pytest.mark.parametrize("gate", ONLY_RESOLVABLE, ids=name)
def test_what_has_no_symbolic_generator_is_refused_by_name(gate):
    for operation in forms(gate):
        assert_refused(operation, match=f"Cannot differentiate .*{name(gate)}")


@pytest.mark.parametrize(
    "gate",
    [cirq.X, cirq.Y, cirq.Z, cirq.I, cirq.H, cirq.S, cirq.CCX, cirq_google.SYC, openfermion.FSWAP],
    ids=name,
)
def test_a_sound_gate_is_handed_on_as_it_is(gate):
    # qsim cannot take a tagged control of the other two, so they become matrices there.
    controlled = [] if gate in (cirq.I, openfermion.FSWAP) else [cirq.ControlledGate(gate)]
    for operation in map(on_line, [gate, *controlled]):
        (leaf,) = leaves_of(operation, 0, operation)
        ((step, _),) = leaf.steps_at({}, (), RuleOptions())
        assert step.operation is operation


@pytest.mark.parametrize(
    "values", [[False], [True], [True, False], [False, True, True, False, False]]
)
def test_control_values_that_are_booleans(values):
    for gate in (cirq.ry(x), cirq.ry(0.4), cirq.GlobalPhaseGate(1j)):
        assert_right(on_line(cirq.ControlledGate(gate, control_values=values)), wrt="tx")
