import pickle

import cirq
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.linalg
import sympy

import cirq_fsimgrad
import cirq_fsimgrad as fg

t, u = sympy.symbols("t u")
A, B = cirq.LineQubit.range(2)
RESOLVERS = [fg.json_resolver, *cirq.DEFAULT_RESOLVERS]
MIXED = 0.7 * cirq.X(A) * cirq.Y(B) - 0.2 * cirq.Z(A) + 0.4 * cirq.Y(B) + 1
GATES = [
    fg.FSimGate(0.3, -4.0),
    fg.FSimGate(t, 2 * u + sympy.pi),
    fg.MatchGate(),
    fg.MatchGate(xx=0.1, yy=-0.2, xy=0.3, yx=0.4, z1=0.5, z2=-0.6),
    fg.MatchGate(xx=t, yx=0.3, z2=u),
    fg.MatchGate(xx=t, yy=t),
    fg.MatchGate(z1=t, z2=u),
    fg.CrossResonanceGate(0.4, 0.6, 0.3),
    fg.CrossResonanceGate(t, u, 0.3),
    fg.EvolutionGate(MIXED, 0.9),
    fg.EvolutionGate(MIXED, t),
    fg.EvolutionGate([[1, 2j], [-2j, 0]], t * u),
    fg.EvolutionGate(cirq.X(A) * cirq.Z(B) * cirq.Y(cirq.LineQubit(7)), t),
]
angles = st.floats(-7, 7)


def evolve(**coefficients):
    generator = sum(c * cirq.unitary(cirq.DensePauliString(p)) for p, c in coefficients.items())
    return scipy.linalg.expm(-1j * generator)


@hypothesis.given(angles, angles, angles, angles, angles, angles)
def test_unitaries_follow_their_definitions(a, b, c, d, e, f):
    pairs = [
        (fg.FSimGate(a, b), cirq.unitary(cirq.FSimGate(a, b))),
        (fg.CrossResonanceGate(a, b, c), evolve(XI=a, ZX=-a * b, IX=a * c)),
        (
            fg.MatchGate(xx=a, yy=b, xy=c, yx=d, z1=e, z2=f),
            evolve(XX=a, YY=b, XY=c, YX=d, ZI=e, IZ=f),
        ),
        (fg.EvolutionGate(MIXED, a), evolve(XY=0.7 * a, ZI=-0.2 * a, IY=0.4 * a, II=a)),
    ]
    for gate, expected in pairs:
        np.testing.assert_allclose(cirq.unitary(gate), expected, atol=1e-12)


@pytest.mark.parametrize("gate", GATES, ids=str)
def test_cirq_protocols(gate):
    cirq.testing.assert_implements_consistent_protocols(
        gate,
        exponents=(0, 1, -1, 0.25, t),
        global_vals={"cirq_fsimgrad": cirq_fsimgrad},
        ignore_decompose_to_default_gateset=cirq.num_qubits(gate) > 2,
    )
    assert pickle.loads(pickle.dumps(gate)) == gate
    assert cirq.read_json(json_text=cirq.to_json(gate), resolvers=RESOLVERS) == gate


@pytest.mark.parametrize("gate", GATES, ids=str)
@pytest.mark.parametrize("values", [(0.3, -1.2), (0, 0), (-4, 4), (-0.5, 0)])
def test_decomposing_before_resolving_gives_the_same_unitary(gate, values):
    params = dict(zip("tu", values, strict=True))
    qubits = cirq.LineQubit.range(cirq.num_qubits(gate))
    parts = cirq.Circuit(cirq.decompose_once_with_qubits(gate, qubits))
    np.testing.assert_allclose(
        cirq.resolve_parameters(parts, params).unitary(qubits),
        cirq.unitary(cirq.resolve_parameters(gate, params)),
        atol=1e-12,
    )


@pytest.mark.parametrize("gate", GATES, ids=str)
def test_powers_and_inverse(gate):
    unitary = cirq.unitary(cirq.resolve_parameters(gate, {"t": 3.5, "u": -2}))
    third, inverse = (
        cirq.unitary(cirq.resolve_parameters(g, {"t": 3.5, "u": -2, "p": 1 / 3}))
        for g in (gate ** sympy.Symbol("p"), cirq.inverse(gate))
    )
    np.testing.assert_allclose(np.linalg.matrix_power(third, 3), unitary, atol=1e-12)
    np.testing.assert_allclose(inverse, unitary.conj().T, atol=1e-12)


def test_angles_are_not_wrapped():
    assert fg.FSimGate(4, 6) ** 0.5 == fg.FSimGate(2, 3)


def test_equality():
    tester = cirq.testing.EqualsTester()
    for gate in GATES:
        tester.add_equality_group(gate, gate**1)
    tester.add_equality_group(fg.FSimGate(np.pi, 0), fg.FSimGate(sympy.pi, np.int64(0)))
    tester.add_equality_group(fg.FSimGate(1, 2)(A, B), fg.FSimGate(1, 2)(B, A))
    tester.add_equality_group(fg.CrossResonanceGate(1, 2, 3)(A, B))
    tester.add_equality_group(fg.CrossResonanceGate(1, 2, 3)(B, A))
    tester.add_equality_group(
        fg.EvolutionGate(cirq.Z(B), 1), fg.EvolutionGate([[1, -0.0], [0, -1]], 1)
    )
    assert cirq.approx_eq(fg.FSimGate(1, 2), fg.FSimGate(1 + 1e-12, 2))
    assert cirq.approx_eq(fg.EvolutionGate(MIXED, 1), fg.EvolutionGate(MIXED * (1 + 1e-12), 1))
    assert not cirq.approx_eq(fg.EvolutionGate(MIXED, 1), fg.EvolutionGate(2 * MIXED, 1))


def test_repr_of_any_expression():
    gate = fg.FSimGate(sympy.asin(t) + sympy.Rational(1, 3), sympy.Symbol("a b", real=True) * 0.1)
    cirq.testing.assert_equivalent_repr(gate, global_vals={"cirq_fsimgrad": cirq_fsimgrad})


def test_diagram():
    gates = [
        fg.FSimGate(t, np.pi / 2),
        fg.MatchGate(xy=t, z1=0.5),
        fg.CrossResonanceGate(t, 0.6, 0.3),
        fg.EvolutionGate(MIXED, t),
    ]
    cirq.testing.assert_has_diagram(
        cirq.Circuit(gate(A, B) for gate in gates),
        """
0: ───fSim(t, 0.5π)───Match(xy=t, z1=0.5)───CR(tau=t, b=0.6, c=0.3)───Evolve(tau=t)───
      │               │                     │                         │
1: ───fSim(t, 0.5π)───#2────────────────────#2────────────────────────#2──────────────
""",
    )


VERSION_1 = """[
{"cirq_type": "cirq_fsimgrad.FSimGate", "version": 1,
 "theta": {"cirq_type": "sympy.Symbol", "name": "t"}, "phi": 0.5},
{"cirq_type": "cirq_fsimgrad.MatchGate", "version": 1,
 "xx": 1.0, "yy": 2.0, "xy": 3.0, "yx": 4.0, "z1": 5.0, "z2": 6.0},
{"cirq_type": "cirq_fsimgrad.CrossResonanceGate", "version": 1, "b": 0.6, "c": 0.3,
 "tau": {"function": "asin", "args": [{"cirq_type": "sympy.Symbol", "name": "t"}]}},
{"cirq_type": "cirq_fsimgrad.EvolutionGate", "version": 1, "tau": 0.25, "num_qubits": 1,
 "entries": [[0, 1, 0.0, -1.0], [1, 0, 0.0, 1.0]]}
]"""


def test_json_of_version_1_opens():
    assert cirq.read_json(json_text=VERSION_1, resolvers=RESOLVERS) == [
        fg.FSimGate(t, 0.5),
        fg.MatchGate(xx=1, yy=2, xy=3, yx=4, z1=5, z2=6),
        fg.CrossResonanceGate(sympy.asin(t), 0.6, 0.3),
        fg.EvolutionGate(cirq.Y(A), 0.25),
    ]


def test_json_of_any_function():
    gate = fg.FSimGate(2 * sympy.asin(t / 3) + u**2, sympy.Max(abs(t), sympy.exp(u)))
    assert cirq.read_json(json_text=cirq.to_json(gate), resolvers=RESOLVERS) == gate
    with pytest.raises(ValueError, match="JSON cannot hold"):
        cirq.to_json(fg.FSimGate(sympy.Piecewise((t, t > 0), (0, True)), 0))
    with pytest.raises(ValueError, match="damaged"):
        cirq.read_json(json_text=VERSION_1.replace("asin", "sympify"), resolvers=RESOLVERS)


def test_json_of_a_later_version_is_refused():
    with pytest.raises(ValueError, match="version 2.*Upgrade"):
        cirq.read_json(
            json_text=VERSION_1.replace('"version": 1', '"version": 2'), resolvers=RESOLVERS
        )


def test_a_generator_is_copied():
    matrix = np.diag([1.0 + 0j, 2.0])
    gate = fg.EvolutionGate(matrix, 1)
    matrix[0, 0] = 5
    assert gate.generator[0, 0] == 1
    with pytest.raises(ValueError, match="read-only"):
        gate.generator[0, 0] = 5


def test_from_calibration():
    calibration = fg.FSimCalibration.from_processor("weber", gate="sycamore")
    a, b = calibration.pairs[0]
    gate = fg.FSimGate.from_calibration(calibration, b, a)
    assert (gate.theta, gate.phi) == (calibration[a, b].theta, calibration[a, b].phi)
    assert gate.theta != np.pi / 2


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: fg.FSimGate(np.nan, 0), ValueError, "theta must be finite"),
        (lambda: fg.MatchGate(xy=1j), ValueError, "xy must be real"),
        (lambda: fg.CrossResonanceGate("tau", 0, 0), TypeError, "sympy.Symbol"),
        (lambda: fg.FSimGate(0, None), TypeError, "phi must be a real number"),
        (lambda: cirq.resolve_parameters(fg.FSimGate(t, 0), {t: 2j}), ValueError, "complex"),
        (lambda: fg.EvolutionGate([[0, 1], [0, 0]], 1), ValueError, "Hermitian"),
        (lambda: fg.EvolutionGate(1j * cirq.X(A), 1), ValueError, "Hermitian"),
        (
            lambda: fg.EvolutionGate(cirq.PauliString(cirq.X(A), coefficient=t), 1),
            ValueError,
            "must be numbers",
        ),
        (lambda: fg.EvolutionGate(cirq.PauliString(), 1), ValueError, "acts on 0"),
        (
            lambda: fg.EvolutionGate(sum(map(cirq.Z, cirq.LineQubit.range(40))), 1),
            ValueError,
            "acts on 40",
        ),
    ],
)
def test_bad_arguments(make, error, message):
    with pytest.raises(error, match=message):
        make()
