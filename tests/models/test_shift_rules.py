import cirq
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from tests import reference
from tests.models.third_party_gates import Composite, DropsPhase, Opaque, WithRules

s, t, u = sympy.symbols("s t u")
PARAMS = {"s": 0.37, "t": -0.81, "u": 0.55}
SYMBOLIC_GATES = [
    fg.FSimGate(s, t),
    fg.FSimGate(t, 2 * t),
    fg.FSimGate(u + s * t, sympy.asin(t)),
    fg.MatchGate(xx=s, yy=t, xy=u, yx=0.2, z1=s * t, z2=-0.3),
    fg.CrossResonanceGate(s, t, u),
    fg.EvolutionGate(cirq.testing.random_density_matrix(8, random_state=1) * 5, s),
    cirq.FSimGate(s, t),
    cirq.PhasedFSimGate(s, t, u, s * u, 2 * t),
    cirq.PhasedFSimGate(0.3, 0.1, s, t, u),
    cirq.rx(s),
    cirq.ry(-3 * s),
    cirq.rz(s + sympy.pi),
    cirq.ms(s),
    *(
        g**s
        for g in (cirq.H, cirq.CZ, cirq.CNOT, cirq.SWAP, cirq.ISWAP, cirq.ZZ, cirq.CCZ, cirq.CCX)
    ),
    cirq.XPowGate(exponent=s, global_shift=0.3),
    cirq.PauliInteractionGate(cirq.X, True, cirq.Y, False, exponent=s),
    cirq.PhasedXZGate(x_exponent=s, z_exponent=t, axis_phase_exponent=u),
    cirq.PhasedXPowGate(exponent=s, phase_exponent=t, global_shift=0.2),
    cirq.PhasedISwapPowGate(exponent=s, phase_exponent=t),
    cirq.givens(s),
    cirq.PauliStringPhasorGate(cirq.DensePauliString("XY"), exponent_neg=s, exponent_pos=t),
    cirq.PauliStringPhasorGate(-cirq.DensePauliString("ZYX"), exponent_neg=s, exponent_pos=-s),
    cirq.PauliStringPhasorGate(cirq.DensePauliString("XIZ"), exponent_neg=s),
    cirq.DiagonalGate([s, t, 0.3, s * u]),
    cirq.TwoQubitDiagonalGate([s, t, 0.3, u]),
    cirq.ThreeQubitDiagonalGate([s, t, 0.3, u, 0, 1, 2, s]),
    cirq.PhaseGradientGate(num_qubits=3, exponent=s),
    cirq.ParallelGate(cirq.X**s, 2),
    Composite(s),
]
CONTROLLED_GATES = [
    *(cirq.ControlledGate(gate) for gate in SYMBOLIC_GATES),
    cirq.ControlledGate(cirq.ry(s), control_values=[0, 1]),
    cirq.ControlledGate(cirq.rz(s), control_values=cirq.SumOfProducts([[0, 1], [1, 0]])),
    cirq.ControlledGate(cirq.GlobalPhaseGate(sympy.exp(sympy.I * s))),
]


def assert_rules_are_exact(gate, params, **options):
    """Each rule against the derivative of Cirq's own unitary, as a map on density matrices."""

    def channel(resolved):
        return cirq.kraus_to_superoperator([cirq.unitary(resolved)])

    rules = fg.shift_rules(gate, params, **options)
    assert not cirq.is_parameterized(cirq.resolve_parameters(gate, dict.fromkeys(rules, 0.5)))
    for name, rule in rules.items():
        expected = reference.derivative(
            lambda x, name=name: channel(cirq.resolve_parameters(gate, {**params, name: x})),
            params[name],
            step=2e-3,
        )
        found = sum(c * channel(g) for c, g in rule)
        np.testing.assert_allclose(found, expected, atol=1e-9)
    return rules


@pytest.mark.parametrize("gate", SYMBOLIC_GATES + CONTROLLED_GATES, ids=lambda g: type(g).__name__)
def test_every_gate(gate):
    rules = assert_rules_are_exact(gate, PARAMS)
    assert cirq.num_qubits(gate) > 2 or max(map(len, rules.values())) <= 4


@hypothesis.given(
    st.lists(st.floats(-4, 4) | st.sampled_from([0, np.pi, -np.pi]), min_size=6, max_size=6)
)
@hypothesis.settings(max_examples=15)
def test_any_coefficient_of_a_match_or_cross_resonance_gate(values):
    names = ["xx", "yy", "xy", "yx", "z1", "z2"]
    symbols = dict(zip(names, sympy.symbols(names), strict=True))
    params = dict(zip(names, values, strict=True))
    for gate in (fg.MatchGate(**symbols), fg.CrossResonanceGate(*list(symbols.values())[:3])):
        assert max(map(len, assert_rules_are_exact(gate, params).values())) <= 4


@pytest.mark.parametrize("method", ["auto", "csa"])
def test_circuit_counts(method):
    def counts(gate):
        return {name: len(rule) for name, rule in gate._shift_rules_(PARAMS, method=method).items()}

    assert counts(fg.FSimGate(s, t)) == {"s": 4, "t": 2}
    assert counts(fg.CrossResonanceGate(s, 0.6, 0.3)) == {"s": 4}
    assert counts(fg.MatchGate(xx=s, yy=0.4, xy=t, z1=u, z2=0.1)) == {"s": 4, "t": 4, "u": 4}


def test_shifted_gates_are_familiar_ones():
    rule = fg.shift_rules(fg.FSimGate(0.3, t), {t: 0.5})["t"]
    assert cirq.approx_eq(
        sorted(rule, key=lambda term: term.coefficient),
        [(-0.5, fg.FSimGate(0.3, 0.5 - np.pi / 2)), (0.5, fg.FSimGate(0.3, 0.5 + np.pi / 2))],
    )
    for gate, method, kind in [
        (fg.FSimGate(s, 0.2), "csa", cirq.PhasedFSimGate),
        (fg.FSimGate(s, 2 * s), "polynomial", fg.FSimGate),
        (fg.CrossResonanceGate(sympy.asin(s), 0.6, 0.3), "polynomial", fg.CrossResonanceGate),
        (cirq.rx(u + s * t), "auto", cirq.Rx),
    ]:
        assert {type(g) for _, g in fg.shift_rules(gate, PARAMS, method=method)["s"]} == {kind}


def test_a_rule_is_an_immutable_sequence():
    rule = fg.shift_rules(fg.FSimGate(-3 * s, 0), cirq.ParamResolver({s: 1}))["s"]
    assert (rule.method, rule.norm, rule[:2]) == ("csa", pytest.approx(6), (rule[0], rule[1]))
    assert str(rule).startswith("csa rule: 4 circuits, norm 6")
    with pytest.raises(AttributeError):
        rule.method = "other"


def test_what_cannot_move_needs_no_circuit():
    assert fg.shift_rules(cirq.CZ) == {}
    assert len(fg.shift_rules(cirq.rx(s * t), {s: 1, t: 0})["s"]) == 0
    assert len(fg.shift_rules(fg.EvolutionGate(np.eye(2), s), PARAMS)["s"]) == 0


def test_csa_decomposition_of_a_gate_or_a_pauli_sum():
    a, b = cirq.LineQubit.range(2)
    generator = cirq.X(a) - 0.6 * cirq.Z(a) * cirq.X(b) + 0.3 * cirq.X(b)
    for found in (
        fg.csa_decomposition(generator),
        fg.csa_decomposition(fg.CrossResonanceGate(s, t, 0.3), {s: 0.2, t: 0.6}, wrt=s),
    ):
        np.testing.assert_allclose(found.matrix(), generator.matrix(), atol=1e-12)
        assert sorted(np.abs(found.coefficients)) == pytest.approx([0.3, np.hypot(1, 0.6)])
    with pytest.raises(ValueError, match="wrt="):
        fg.csa_decomposition(fg.FSimGate(s, t), PARAMS)


def test_a_third_party_rule_is_used_as_it_is():
    rule = assert_rules_are_exact(WithRules(s), PARAMS)["s"]
    assert rule.method == "custom"
    assert [type(g) for _, g in rule] == [Opaque, Opaque]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        (lambda x: {"s": [(-0.5, Opaque(x + np.pi / 2)), (0.5, Opaque(x - np.pi / 2))]}, "signs"),
        (lambda x: {"s": [(0.5, Opaque(x + 1)), (-0.5, Opaque(x - 1))]}, "chain rule"),
        (lambda x: {"s": [(100, Opaque(x + 0.01)), (-100, Opaque(x))]}, "not exact"),
        (lambda x: {"s": []}, "not the derivative"),
        (lambda x: {"s": [(1, cirq.X)]}, "as many qubits"),
        (lambda x: {"s": [(1, Opaque(s))]}, "resolved"),
        (lambda x: {}, "ShiftRule for 's'"),
    ],
)
def test_a_wrong_third_party_rule_is_refused(rules, message):
    class Wrong(Opaque):
        def _shift_rules_(self, params):
            return rules(params["s"])

    with pytest.raises(ValueError, match=message):
        fg.shift_rules(Wrong(s), PARAMS)


def test_a_decomposition_that_drops_its_phase_is_exact_until_controlled():
    assert_rules_are_exact(DropsPhase(s), PARAMS)
    for gate in (DropsPhase(s), WithRules(s)):
        with pytest.raises(ValueError, match="global phase"):
            fg.shift_rules(cirq.ControlledGate(gate), {s: 0})


@pytest.mark.parametrize(
    ("gate", "options", "message"),
    [
        (Opaque(s), {}, r"Cannot differentiate Opaque\(s\).*_shift_rules_"),
        (cirq.XPowGate(exponent=s, dimension=3), {}, "qudits"),
        (cirq.rx(s).controlled(30), {}, "limit"),
        (cirq.rx(sympy.Symbol("other")), {}, "No value for 'other'"),
        (cirq.rx(s), {"method": "magic"}, "Unknown method 'magic'"),
        (cirq.rx(s), {"terms": 2}, "noncommuting"),
    ],
)
def test_refusals(gate, options, message):
    with pytest.raises(ValueError, match=message):
        fg.shift_rules(gate, PARAMS, **options)
