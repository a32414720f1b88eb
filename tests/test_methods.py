"""Every method through the public interface: its circuits, and its gradients."""

import cirq
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import cirq_fsimgrad as fg
from tests import reference
from tests.rules import generators as g

RULES = ["auto", "csa", "noncommuting", "projector", "polynomial", "optimal"]
METHODS = [*RULES, "lcu"]
QUBITS = cirq.LineQubit.range(8)
s, t, u = sympy.symbols("s t u")
PARAMS = {"s": 0.4, "t": -0.6, "u": 0.9}
MATCH = {"xx": 0.3, "yy": -0.8, "xy": 0.5, "yx": 0.1, "z1": 0.9, "z2": -0.4}


def excitation(kind, tau=t):
    return fg.singlet_excitation(QUBITS, *g.KINDS[kind], tau)[0].gate


def complex_problem():
    a, b, c = qubits = QUBITS[:3]
    circuit = reference.scramble(qubits, 0) + [
        fg.FSimGate(s, 2 * s).on(a, b),
        fg.MatchGate(**{**MATCH, "xy": t}).on(b, c),
        fg.CrossResonanceGate(0.7, t, 0.3).on(c, a),
        fg.EvolutionGate(g.THREE_QUBIT, u).on(a, b, c),
        fg.EvolutionGate(g.with_spectrum([0, 0, 0, 0.2, 0.9, 1, 1.4, 2]), u).on(c, a, b),
    ]
    observable = cirq.X(a) * cirq.Y(b) + 0.5 * cirq.Z(b) * cirq.Z(c) - cirq.Y(c) + 2
    return circuit, observable, PARAMS


def real_problem():
    """Each rotation acts on part of an entangled register."""
    qubits = QUBITS[:7]
    circuit = cirq.Circuit()
    for angles in np.random.default_rng(0).uniform(-3, 3, (2, 7)):
        circuit += (cirq.ry(angle).on(q) for angle, q in zip(angles, qubits, strict=True))
        circuit += map(cirq.CNOT, qubits, qubits[1:])
    circuit += fg.singlet_excitation(QUBITS[1:7], (2,), (0,), s)
    circuit += fg.singlet_excitation(qubits[:6], (1, 1), (2, 0), t)
    circuit += cirq.givens(u).on(*qubits[2:4])
    observable = reference.heisenberg([qubits[:2], qubits[3:5]]) + cirq.Z(qubits[2])
    return circuit, observable, PARAMS


@pytest.fixture(scope="module", params=[False, True], ids=["complex", "real"])
def problem(request):
    arguments = real_problem() if request.param else complex_problem()
    return arguments, request.param, reference.gradient(*arguments)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "simulator", [None, cirq.Simulator(dtype=np.complex128)], ids=["own", "cirq"]
)
def test_exact_gradients(problem, method, simulator):
    arguments, real, expected = problem
    result = fg.GradientSampler(simulator, method=method).gradient(*arguments, assume_real=real)
    assert result.gradient == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_sampled_gradients(problem, method):
    arguments, real, expected = problem
    sampler = fg.GradientSampler(method=method, seed=1)
    result = sampler.gradient(*arguments, shots=10_000_000, assume_real=real)
    for name, value in expected.items():
        assert abs(result.gradient[name] - value) < 4 * result.stderr[name] < abs(value)


@pytest.mark.parametrize("method", ["auto", "csa", "noncommuting", "projector", "optimal"])
def test_assume_real_halves_what_the_sampler_runs(method):
    sampler = fg.GradientSampler(method=method)
    general, real = (
        sampler.plan(*real_problem(), shots=10**6, assume_real=flag).cost.shifted_circuits
        for flag in (False, True)
    )
    assert 2 * real <= general


@pytest.mark.parametrize(
    ("before", "observable"),
    [
        (cirq.S(QUBITS[0]), cirq.X(QUBITS[0])),
        (cirq.rx(t).on(QUBITS[1]), cirq.X(QUBITS[0])),
        (cirq.X(QUBITS[1]), cirq.Y(QUBITS[0])),
    ],
    ids=["state", "gate", "observable"],
)
def test_assume_real_is_refused_when_anything_is_complex(before, observable):
    circuit = cirq.Circuit(cirq.H(QUBITS[0]), before, cirq.givens(s).on(*QUBITS[:2]))
    with pytest.raises(ValueError, match="assume_real"):
        fg.GradientSampler().gradient(circuit, observable, PARAMS, shots=1000, assume_real=True)


def test_a_given_number_of_terms_reaches_the_sampler():
    circuit = reference.scramble(QUBITS[:3], 1) + fg.EvolutionGate(g.THREE_QUBIT, t)(*QUBITS[:3])
    arguments = circuit, cirq.Z(QUBITS[0]), {"t": 0.3}
    result = fg.GradientSampler(method="noncommuting", terms=2).gradient(*arguments)
    assert result.cost.shifted_circuits == 4
    assert result.gradient == pytest.approx(reference.gradient(*arguments), abs=1e-9)
    with pytest.raises(ValueError, match="terms=2"):
        fg.GradientSampler(method="noncommuting", terms=1).gradient(*arguments)


@pytest.mark.parametrize(
    ("gate", "method", "circuits"),
    [
        (fg.FSimGate(t, 0.7), "csa", 4),
        (fg.FSimGate(0.3, t), "csa", 2),
        (fg.FSimGate(0.3 * t, 0.7 * t), "csa", 6),
        (fg.CrossResonanceGate(t, 0.6, 0.3), "csa", 4),
        (fg.MatchGate(**{name: value * t for name, value in MATCH.items()}), "csa", 4),
        (fg.EvolutionGate(g.with_spectrum([0, 0.2, 1.1, 2]), t), "csa", 6),
        (fg.EvolutionGate(g.THREE_QUBIT, t), "noncommuting", 4),
        (excitation("ijab"), "projector", 16),
    ],
)
def test_the_papers_counts(gate, method, circuits):
    rule = fg.shift_rules(gate, {"t": 0.5}, method=method)["t"]
    assert (len(rule), rule.method) == (circuits, method)


def test_noncommuting_says_when_it_gains_nothing():
    rule = fg.shift_rules(fg.FSimGate(t, 0.7), {"t": 0.5}, method="noncommuting")["t"]
    assert rule.method == "csa"
    assert "nothing shorter" in str(rule)


TWO_QUBIT_GATES = [
    fg.FSimGate(s * t, t + u),
    fg.MatchGate(xx=s, yy=t, xy=u, yx=0.2, z1=s * u, z2=-0.4),
    fg.CrossResonanceGate(s, t, u),
    fg.EvolutionGate(g.with_spectrum([0, 0.2, 1.1, 2]), s + t * u),
    cirq.PhasedFSimGate(s, t, u, s, t),
    cirq.PhasedISwapPowGate(phase_exponent=s, exponent=t * u),
    cirq.PhasedXZGate(x_exponent=s, z_exponent=t, axis_phase_exponent=u).controlled(),
]


@given(st.sampled_from(TWO_QUBIT_GATES), st.tuples(*[st.floats(-1.5, 1.5)] * 3))
def test_any_symbol_of_any_two_qubit_gate_takes_four_circuits_at_the_bound(gate, values):
    params = dict(zip("stu", values, strict=True))

    def unitary(**changes):
        return cirq.unitary(cirq.resolve_parameters(gate, {**params, **changes}))

    for name, rule in fg.shift_rules(gate, params).items():
        slope = reference.derivative(lambda x, n=name: unitary(**{n: x}), params[name], 3e-3)
        assert len(rule) <= 4
        assert rule.norm == pytest.approx(g.width(1j * unitary().conj().T @ slope), abs=1e-9)
        channels = (c * np.kron(m := cirq.unitary(shifted), m.conj()) for c, shifted in rule)
        expected = np.kron(slope, unitary().conj()) + np.kron(unitary(), slope.conj())
        np.testing.assert_allclose(sum(channels), expected, atol=1e-9)


@pytest.mark.parametrize(("real", "circuits"), [(False, 4), (True, 2)])
@pytest.mark.parametrize("kind", g.KINDS)
def test_excitations_reach_the_bound(kind, real, circuits):
    rule = fg.shift_rules(excitation(kind, -2 * t), {"t": 0.3}, assume_real=real)["t"]
    assert len(rule) == circuits
    assert rule.norm == pytest.approx(2 * g.width(g.singlet(kind)), abs=1e-9)


@pytest.mark.parametrize(("levels", "circuits"), [(5, 6), (6, 6), (9, 8), (16, 12)])
def test_many_levels_reach_the_bound(levels, circuits):
    values = np.resize(np.random.default_rng(levels).normal(size=levels), 16)
    rule = fg.shift_rules(fg.EvolutionGate(g.with_spectrum(values), t), {"t": 0.3})["t"]
    assert len(rule) <= circuits
    assert rule.norm == pytest.approx(np.ptp(values), abs=1e-9)


def test_polynomial_shifts_only_the_gates_own_angle():
    rule = fg.shift_rules(excitation("ia"), {"t": 0.3}, method="polynomial")["t"]
    assert all(term.gate == excitation("ia", term.gate.tau) for term in rule)
