"""How the error of an exact gradient grows with depth on single-precision simulators.

    python benchmarks/single_precision.py

The reference is the built-in simulator, in double precision. A layer is a rotation of each qubit
and a row of fSim gates. Rounding errors of "random" layers are independent, while "repeated"
layers make the same error each time. "Trotter" layers are repeated and have small angles, so the
observable, whose norm is 1, stays large and shows the drift of the state's norm in full.

Prints a Markdown table of the largest error in the value or a derivative, over several circuits,
and under it the power law that fits the depths from 100 on.

A second table is a bad case: Hadamards, which all round the same way, shrink the state.
"""

import argparse

import cirq
import markdown_table
import numpy as np
import qsimcirq
import sympy

import cirq_fsimgrad as fg

QUBITS = cirq.LineQubit.range(4)
OBSERVABLE = (cirq.Z(QUBITS[0]) + cirq.X(QUBITS[1]) * cirq.X(QUBITS[2])) / 2
PARAMS = {"first": 0.4, "middle": 0.9}
KINDS = ["random", "repeated", "Trotter"]
SIMULATORS = {"qsim": qsimcirq.QSimSimulator, "cirq.Simulator": cirq.Simulator}
TROTTER_STEP = 0.01
FIT_FROM = 100
HADAMARD_DEPTHS = [18, 180, 1440, 1998]


def layer(rng: np.random.Generator, size: float = 1.0) -> list[cirq.Moment]:
    rotations = cirq.Moment(
        cirq.PhasedXZGate(x_exponent=size * x, z_exponent=size * z, axis_phase_exponent=axis).on(
            qubit
        )
        for qubit, (x, z, axis) in zip(QUBITS, rng.uniform(-1, 1, (len(QUBITS), 3)), strict=True)
    )
    rows = [
        cirq.Moment(
            cirq.FSimGate(*size * rng.uniform(-np.pi, np.pi, 2)).on(*QUBITS[i : i + 2])
            for i in range(first, len(QUBITS) - 1, 2)
        )
        for first in (0, 1)
    ]
    return [rotations, *rows]


def layered_circuit(kind: str, depth: int, seed: int) -> cirq.Circuit:
    """`depth` layers, with one symbolic rotation before them and one halfway."""
    rng = np.random.default_rng(seed)
    if kind == "random":
        layers = [layer(rng) for _ in range(depth)]
    else:
        layers = [layer(rng, TROTTER_STEP if kind == "Trotter" else 1.0)] * depth
    first, middle = (cirq.Moment(cirq.ry(sympy.Symbol(name)).on(QUBITS[1])) for name in PARAMS)
    return cirq.Circuit(first, layers[: depth // 2], middle, layers[depth // 2 :])


def numbers(
    simulator: cirq.Sampler | None,
    circuit: cirq.Circuit,
    observable: cirq.PauliSum | cirq.PauliString = OBSERVABLE,
) -> np.ndarray:
    result = fg.GradientSampler(simulator, progress=False).gradient(circuit, observable, PARAMS)
    return np.array([result.value, *result.gradient.values()])


def errors(kind: str, depth: int, circuits: int) -> np.ndarray:
    """The worst error of each simulator."""
    largest = []
    for seed in range(circuits):
        circuit = layered_circuit(kind, depth, seed)
        reference = numbers(None, circuit)
        largest.append([abs(numbers(s(), circuit) - reference).max() for s in SIMULATORS.values()])
    return np.max(largest, axis=0)


def hadamard_errors(depth: int) -> list[float]:
    """The error of each simulator on 8 qubits, where 18 layers of H and CZ are the identity."""
    qubits = cirq.LineQubit.range(8)
    rows = [cirq.Moment(map(cirq.CZ, qubits[i::2], qubits[i + 1 :: 2])) for i in (0, 1)]
    layers = [cirq.Moment(cirq.H.on_each(qubits)), *rows] * depth
    circuit = cirq.Circuit(cirq.ry(sympy.Symbol("first")).on(qubits[0]), layers)
    reference = numbers(None, circuit, cirq.Z(qubits[0]))
    found = [numbers(simulator(), circuit, cirq.Z(qubits[0])) for simulator in SIMULATORS.values()]
    return [abs(row - reference).max() for row in found]


def power_law(depths: np.ndarray, column: np.ndarray) -> str:
    exponent, intercept = np.polyfit(np.log(depths), np.log(column), 1)
    return f"{np.exp(intercept):.1e} × layers^{exponent:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--depths", type=int, nargs="+", default=[2, 10, 100, 500, 2000])
    parser.add_argument("--circuits", type=int, default=5, help="circuits for each entry")
    options = parser.parse_args()
    columns = [f"{name}, {kind}" for kind in KINDS for name in SIMULATORS]
    markdown_table.header("Error of an exact gradient in single precision", "layers", *columns)
    table = []
    for depth in options.depths:
        table.append(np.concatenate([errors(kind, depth, options.circuits) for kind in KINDS]))
        markdown_table.row(depth, *(f"{error:.1e}" for error in table[-1]))
    depths = np.array(options.depths)
    if (deep := depths >= FIT_FROM).sum() > 1:
        markdown_table.row("fit", *(power_law(depths[deep], c) for c in np.array(table)[deep].T))
    markdown_table.header("Layers of H and CZ on 8 qubits", "layers", *SIMULATORS)
    for depth in HADAMARD_DEPTHS:
        markdown_table.row(depth, *(f"{error:.1e}" for error in hadamard_errors(depth)))


if __name__ == "__main__":
    main()
