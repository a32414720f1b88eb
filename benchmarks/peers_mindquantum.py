"""MindQuantum's side of `peers.py`: its adjoint method, on the whole state."""

import itertools
import os

import numpy as np
import peers_problems as problems
from mindquantum.core import Circuit, Hamiltonian, QubitOperator, gates
from mindquantum.simulator import Simulator


def state(kind, width, layers):
    if kind == "loss":
        return _loss(width, layers)
    circuit, names = Circuit(), (f"x{k}" for k in itertools.count())
    for i in range(0, width, 2) if kind == "chain" else ():
        circuit += gates.X.on(i)
    for i in problems.bricks(width, layers):
        circuit.extend(_fsim(i, next(names), next(names)) if kind == "chain" else _mixed(i, names))
    hamiltonian = Hamiltonian(problems.heisenberg_matrix(width))
    run = Simulator("mqvector", width).get_expectation_with_grad(hamiltonian, circuit)
    return lambda x: run(x)[1][0, 0].real


def _fsim(i, theta, phi):
    pair = [i, i + 1]
    phase = gates.PhaseShift({phi: -1}).on(i, i + 1)
    return [gates.Rxx(theta).on(pair), gates.Ryy(theta).on(pair), phase]


def _mixed(i, names):
    found = [gates.RY(next(names)).on(i), gates.RX(next(names)).on(i + 1)]
    if i % 2:
        return found + [kind({next(names): 2}).on([i, i + 1]) for kind in (gates.Rxx, gates.Ryy)]
    tau, frame = next(names), problems.FRAME
    return [
        *found,
        gates.UnivMathGate("frame", frame).on([i + 1, i]),  # Its first qubit is the lowest bit.
        gates.RX({tau: 2 * np.hypot(1, problems.B)}).on(i),
        gates.RX({tau: 2 * problems.C}).on(i + 1),
        gates.UnivMathGate("back", frame.conj().T).on([i + 1, i]),
    ]


def _loss(width, blocks):
    points, labels = problems.data(width)
    encoder, ansatz = Circuit([gates.RY(f"d{i}").on(i) for i in range(width)]).no_grad(), Circuit()
    for kind, i, k in problems.classifier(width, blocks):
        ansatz.extend([gates.RY(f"x{k}").on(i)] if kind == "ry" else _fsim(i, f"x{k}", f"x{k + 1}"))
    terms = (QubitOperator(f"Z{i}", (-1) ** i / width) for i in range(width))
    run = Simulator("mqvector", width).get_expectation_with_grad(
        Hamiltonian(sum(terms, QubitOperator())),
        encoder.as_encoder() + ansatz.as_ansatz(),
        parallel_worker=os.cpu_count(),
    )

    def gradient(x):
        values, _, slopes = run(points, x)
        return 2 * (values[:, 0].real - labels) @ slopes[:, 0].real / len(labels)

    return gradient
