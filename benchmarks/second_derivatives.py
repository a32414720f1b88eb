"""Hessians and metrics: `python benchmarks/second_derivatives.py [exact] [circuits] [noise]`.

"exact" gives their CPU time, "circuits" counts our circuits beside PennyLane's, and "noise" gives
the bias of a metric from a noisy virtual processor.
"""

import dataclasses
import functools
import itertools
import sys
import time

import cirq
import numpy as np
import pennylane as qml
import sympy
from markdown_table import header, row
from speed_workloads import Workload, fsim_chain, heisenberg, mixed_chain

import cirq_fsimgrad as fg

SAMPLER = fg.GradientSampler(progress=False)


def rotations(width: int, layers: int) -> Workload:
    """Layers of Y rotations, with a ladder of CZ after each."""
    q, x = cirq.LineQubit.range(width), iter(sympy.symbols(f"x:{width * layers}"))
    circuit = cirq.Circuit()
    for _ in range(layers):
        circuit.append(cirq.Moment(cirq.ry(next(x)).on(qubit) for qubit in q))
        circuit.append(itertools.starmap(cirq.CZ, itertools.pairwise(q)))

    def ansatz(qml, x):
        for layer in range(layers):
            for i in range(width):
                qml.RY(x[layer * width + i], i)
            for i in range(width - 1):
                qml.CZ((i, i + 1))

    return Workload(f"Ry and CZ, {width} qubits, {layers} layers", circuit, heisenberg(q), ansatz)


def cpu_seconds(call) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def exact() -> None:
    header(
        "Exact, in CPU seconds",
        *("workload", "P", "Hessian", "metric", "block-diagonal", "the Hessian's states"),
    )
    for work in (fsim_chain(16, 4), fsim_chain(16, 8), mixed_chain(12, 8), fsim_chain(100, 4)):
        hessian = functools.partial(SAMPLER.hessian, work.circuit, work.hamiltonian, work.params)
        metric = functools.partial(SAMPLER.metric, work.circuit, work.params)
        blocks = functools.partial(metric, block_diagonal=True)
        metric()  # The first calls load the kernels.
        states = hessian().simulation
        row(work.name, len(work.x), *map(cpu_seconds, (hessian, metric, blocks)), states)


def pennylane_node(work: Workload) -> qml.QNode:
    def word(term):
        return qml.pauli.PauliWord({q.x: str(p) for q, p in term.items()}).operation(wire_order=[0])

    terms = list(work.hamiltonian)
    hamiltonian = qml.Hamiltonian([t.coefficient.real for t in terms], list(map(word, terms)))

    @qml.qnode(qml.device("default.qubit"))
    def energy(x):
        work.ansatz(qml, x)
        return qml.expval(hamiltonian)

    return energy


def circuits() -> None:
    header(
        "Circuits, without the observable's bases, as ours / PennyLane's",
        *("workload", "P", "Hessian", "metric", "block-diagonal", "largest difference"),
    )
    for work in (rotations(6, 3), fsim_chain(6, 4), fsim_chain(12, 2)):
        arguments, shots = (work.circuit, work.hamiltonian, work.params), 10**8
        metric_cost = functools.partial(SAMPLER.metric_cost, work.circuit, work.params, shots=shots)
        ours = [
            SAMPLER.hessian_cost(*arguments, shots=shots).shifted_circuits + 1,
            metric_cost().shifted_circuits,
            metric_cost(block_diagonal=True).shifted_circuits,
        ]
        node, x = pennylane_node(work), qml.numpy.array(work.x)
        tape = qml.workflow.construct_tape(node)(x)
        theirs = [
            len(qml.gradients.param_shift_hessian(tape)[0]),
            len(qml.metric_tensor(tape, aux_wire="ancilla")[0]),
            len(qml.metric_tensor(tape, approx="block-diag")[0]),
        ]
        differences = (
            SAMPLER.hessian(*arguments).matrix - qml.jacobian(qml.grad(node))(x),
            SAMPLER.metric(work.circuit, work.params).matrix - qml.adjoint_metric_tensor(node)(x),
        )
        counts = (f"{a:,} / {b:,}" for a, b in zip(ours, theirs, strict=True))
        row(work.name, len(x), *counts, float(np.abs(differences).max()))


def noise() -> None:
    header(
        "The metric on the virtual Willow, as Frobenius norms over the ideal matrix's",
        *("workload", "metric", "circuits", "processor time, s", "error", "error bars"),
    )
    work = fsim_chain(4, 3)
    placed = work.circuit.transform_qubits(lambda q: cirq.GridQubit(4, 3 + q.x))
    work = dataclasses.replace(work, circuit=placed)
    engine = fg.virtual_engine("willow_pink", seed=0)
    noisy = fg.GradientSampler.from_engine(
        engine, "willow_pink", correct_readout=True, progress=False
    )
    for name, blocks in (("whole", False), ("block-diagonal", True)):
        ideal = SAMPLER.metric(work.circuit, work.params, block_diagonal=blocks).matrix
        found = noisy.metric(work.circuit, work.params, shots=10**6, block_diagonal=blocks)
        norms = (
            np.linalg.norm(m) / np.linalg.norm(ideal) for m in (found.matrix - ideal, found.stderr)
        )
        row(work.name, name, found.cost.shifted_circuits, found.cost.seconds, *norms)


if __name__ == "__main__":
    sections = {each.__name__: each for each in (exact, circuits, noise)}
    for name in sys.argv[1:] or sections:
        sections[name]()
