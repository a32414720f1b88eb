import cirq
import sympy

import cirq_fsimgrad as fg
from tests.reference import scramble
from tests.second_order import reference

s, t, u = sympy.symbols("s t u")
a, b, c = qubits = cirq.LineQubit.range(3)
PARAMS = {"u": 0.4, "s": 0.7, "t": -0.3}
CIRCUIT = scramble(qubits, 1) + cirq.Circuit(
    fg.FSimGate(s, t * u).on(a, b),
    cirq.ry(t).on(c),
    fg.CrossResonanceGate(u, sympy.sin(s), 0.3).on(b, c),
    cirq.rx(s).on(a),
)


def test_the_exact_metric_agrees_with_cirq():
    result = fg.GradientSampler().metric(CIRCUIT, PARAMS)
    assert result.names == ("u", "s", "t") and result.method == "adjoint"
    reference.assert_agrees(result, reference.metric(CIRCUIT, PARAMS), atol=1e-10)
