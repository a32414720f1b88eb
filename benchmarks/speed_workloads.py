"""The circuits that `speed.py` times, each written for this package and for PennyLane."""

import dataclasses
import itertools
import pathlib
from collections.abc import Callable

import cirq
import numpy as np
import sympy

import cirq_fsimgrad as fg

PAULIS = cirq.X, cirq.Y, cirq.Z


@dataclasses.dataclass
class Workload:
    """`ansatz(qml, x)` queues the same circuit as PennyLane's own gates, with x[k] for xk."""

    name: str
    circuit: cirq.Circuit
    hamiltonian: cirq.PauliSum
    ansatz: Callable | None

    def __post_init__(self) -> None:
        count = len(cirq.parameter_names(self.circuit))
        self.x = np.random.default_rng(0).uniform(-1, 1, count)
        self.params = {f"x{k}": value for k, value in enumerate(self.x.tolist())}


def fsim_chain(width: int, layers: int) -> Workload:
    """The Néel state, brick layers of fSim with their own θ and φ, and the Heisenberg energy."""
    q, x = cirq.LineQubit.range(width), _symbols()
    pairs = _bricks(width, layers)
    circuit = cirq.Circuit(
        cirq.Moment(cirq.X.on_each(q[::2])),
        (fg.FSimGate(next(x), next(x)).on(q[i], q[j]) for i, j in pairs),
    )

    def ansatz(qml, x):
        for i in range(0, width, 2):
            qml.X(i)
        for k, pair in enumerate(pairs):
            qml.IsingXY(-2 * x[2 * k], pair)
            qml.ControlledPhaseShift(-x[2 * k + 1], pair)

    return Workload(f"fSim, {width} qubits, {len(pairs)} gates", circuit, heisenberg(q), ansatz)


def mixed_chain(width: int, layers: int) -> Workload:
    """Conserves nothing: one-qubit rotations, then cross-resonance and match-gates in turn."""
    q, x = cirq.LineQubit.range(width), _symbols()
    pairs = _bricks(width, layers)
    b, c = 0.6, 0.3
    circuit = cirq.Circuit()
    for i, j in pairs:
        circuit.append([cirq.ry(next(x)).on(q[i]), cirq.rx(next(x)).on(q[j])])
        gate = (
            fg.MatchGate(xx=next(x), yy=next(x)) if i % 2 else fg.CrossResonanceGate(next(x), b, c)
        )
        circuit.append(gate.on(q[i], q[j]))

    def ansatz(qml, x):
        angles = iter(x)
        for i, j in pairs:
            qml.RY(next(angles), i)
            qml.RX(next(angles), j)
            if i % 2:
                qml.IsingXX(2 * next(angles), (i, j))
                qml.IsingYY(2 * next(angles), (i, j))
                continue
            # Cross-resonance is two commuting rotations in a fixed frame.
            tau = next(angles)
            yx = cirq.unitary(cirq.DensePauliString("YX"))
            frame = np.cos(np.arctan(b) / 2) * np.eye(4) + 1j * np.sin(np.arctan(b) / 2) * yx
            qml.QubitUnitary(frame, (i, j))
            qml.RX(2 * np.hypot(1, b) * tau, i)
            qml.RX(2 * c * tau, j)
            qml.QubitUnitary(frame.conj().T, (i, j))

    return Workload(
        f"mixed, {width} qubits, {3 * len(pairs)} gates", circuit, heisenberg(q), ansatz
    )


def lithium_hydride(*, all_doubles: bool) -> Workload:
    """Singlet singles and doubles. PennyLane has exact gates for singles and paired doubles."""
    import openfermion as of

    data = pathlib.Path(of.config.DATA_DIRECTORY) / "H1-Li1_sto-3g_singlet_1.45"
    operator = of.jordan_wigner(of.MolecularData(filename=str(data)).get_molecular_hamiltonian())
    operator.compress()
    q, x = cirq.LineQubit.range(12), _symbols()
    moves = list(itertools.product(range(2), range(2, 6)))
    doubles = (
        itertools.combinations_with_replacement(moves, 2)
        if all_doubles
        else zip(moves, moves, strict=True)
    )
    excitations = [*doubles, *zip(moves)]
    circuit = cirq.Circuit(
        cirq.X.on_each(q[:4]),
        (fg.singlet_excitation(q, *zip(*each, strict=True), next(x)) for each in excitations),
    )

    def ansatz(qml, x):
        qml.BasisState(np.array([1] * 4 + [0] * 8), range(12))
        for k, (i, a) in enumerate(moves):
            qml.DoubleExcitation(-2 * x[k], (2 * i, 2 * i + 1, 2 * a, 2 * a + 1))
        for k, (i, a) in enumerate(moves, len(moves)):
            for p, r in ((2 * i, 2 * a), (2 * i + 1, 2 * a + 1)):
                signs = [(between, r) for between in range(p + 1, r)]
                for pair in signs:
                    qml.CZ(pair)
                qml.SingleExcitation(-2 * x[k], (p, r))
                for pair in signs:
                    qml.CZ(pair)

    name = f"LiH, 12 qubits, {len(excitations)} excitations"
    return Workload(
        name, circuit, of.qubit_operator_to_pauli_sum(operator), None if all_doubles else ansatz
    )


def heisenberg(qubits: list[cirq.LineQubit]) -> cirq.PauliSum:
    return sum(p(a) * p(b) for a, b in itertools.pairwise(qubits) for p in PAULIS)


def random_terms(width: int, count: int) -> cirq.PauliSum:
    """Distinct Pauli strings on four qubits each."""
    rng, terms = np.random.default_rng(1), {}
    while len(terms) < count:
        qubits = map(cirq.LineQubit, rng.choice(width, 4, replace=False).tolist())
        terms[cirq.PauliString({q: PAULIS[rng.integers(3)] for q in qubits})] = None
    return cirq.PauliSum.from_pauli_strings(list(terms))


def _bricks(width: int, layers: int) -> list[tuple[int, int]]:
    return [(i, i + 1) for layer in range(layers) for i in range(layer % 2, width - 1, 2)]


def _symbols():
    return (sympy.Symbol(f"x{k}") for k in itertools.count())
