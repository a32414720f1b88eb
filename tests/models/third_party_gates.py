"""Gates as other libraries would write them."""

import cirq
import numpy as np

import cirq_fsimgrad as fg


class SymbolicGate(cirq.Gate):
    """Has one angle, and nothing that says how to differentiate it."""

    def __init__(self, t):
        self.t = t

    def _num_qubits_(self):
        return 2

    def _is_parameterized_(self):
        return cirq.is_parameterized(self.t)

    def _parameter_names_(self):
        return cirq.parameter_names(self.t)

    def _resolve_parameters_(self, resolver, recursive):
        return type(self)(resolver.value_of(self.t, recursive))

    def __repr__(self):
        return f"{type(self).__name__}({self.t})"


class Opaque(SymbolicGate):
    """exp(-i t ZX / 2)."""

    def _unitary_(self):
        if cirq.is_parameterized(self):
            return None
        zx = cirq.unitary(cirq.DensePauliString("ZX"))
        return np.cos(self.t / 2) * np.eye(4) - 1j * np.sin(self.t / 2) * zx


class WithRules(Opaque):
    def _shift_rules_(self, params, *, method="auto"):
        t = params[self.t.name]
        terms = [fg.ShiftTerm(s / 2, Opaque(t + s * np.pi / 2)) for s in (1, -1)]
        return {self.t.name: fg.ShiftRule(terms)}


class Composite(SymbolicGate):
    def _decompose_(self, qubits):
        a, b = qubits
        return [
            cirq.rx(self.t)(a),
            cirq.CNOT(a, b),
            cirq.ry(2 * self.t)(b),
            cirq.CZ(a, b) ** self.t,
        ]


class WideComposite(SymbolicGate):
    def _num_qubits_(self):
        return 3

    def _decompose_(self, qubits):
        a, b, c = qubits
        return [Composite(self.t)(a, b), WithRules(self.t)(c, b), cirq.H(c)]


class DropsPhase(SymbolicGate):
    """Its decomposition is right only up to a global phase, as Cirq allows."""

    def _unitary_(self):
        return (
            None
            if cirq.is_parameterized(self)
            else np.diag(np.exp([0, 0, 1j * self.t, 1j * self.t]))
        )

    def _decompose_(self, qubits):
        return [cirq.rz(self.t)(qubits[0])]
