"""Circuits whose gates can share shifts, for the sharing benchmark and tests.

Each function gives the circuit, the observable and the symbols' values.
"""

import itertools

import cirq
import cirq_google
import numpy as np
import sympy

import cirq_fsimgrad as fg


def couplers(processor):
    device = cirq_google.engine.create_device_from_processor_id(processor)
    return sorted(tuple(sorted(pair)) for pair in device.metadata.qubit_pairs)


def grid(rows, columns, top=0, left=0):
    qubits = cirq.GridQubit.rect(rows, columns, top, left)
    return [(a, b) for a, b in itertools.combinations(qubits, 2) if a.is_adjacent(b)]


def matchings(pairs):
    """The pairs of a grid, in at most four sets of pairs that do not touch."""
    sets = [[], [], [], []]
    for a, b in pairs:
        sets[min(a.col, b.col) % 2 if a.row == b.row else 2 + min(a.row, b.row) % 2].append((a, b))
    return [each for each in sets if each]


def fsim_layers(pairs, layers, seed=0):
    """One fSim on each pair in each layer, with its own θ and φ, and the Heisenberg model."""
    rng, params = np.random.default_rng(seed), {}

    def new():
        params[name := f"p{len(params)}"] = rng.uniform(-1, 1)
        return sympy.Symbol(name)

    qubits = sorted({q for pair in pairs for q in pair})
    circuit = cirq.Circuit(cirq.X(q) for q in qubits if (q.row + q.col) % 2)
    for own in layers * matchings(pairs):
        circuit.append(cirq.Moment(fg.FSimGate(new(), new()).on(*pair) for pair in own))
    terms = [p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z)]
    return circuit, cirq.PauliSum.from_pauli_strings(terms), params


def qaoa(pairs, depth, *, signs=False, seed=0):
    """QAOA for an Ising model with random weights, which with `signs` are ±1."""
    rng, params = np.random.default_rng(seed), {}
    drawn = rng.choice([-1.0, 1.0], len(pairs)) if signs else rng.uniform(-1, 1, len(pairs))
    weights = dict(zip(pairs, drawn.tolist(), strict=True))
    qubits = sorted({q for pair in pairs for q in pair})
    circuit = cirq.Circuit(cirq.H.on_each(qubits))
    for layer in range(depth):
        gamma, beta = sympy.symbols(f"gamma{layer} beta{layer}")
        params |= {gamma.name: rng.uniform(0.1, 0.4), beta.name: rng.uniform(0.3, 1.2)}
        for own in matchings(pairs):
            circuit.append(cirq.Moment(cirq.ZZ(*pair) ** (weights[pair] * gamma) for pair in own))
        circuit.append(cirq.Moment(cirq.rx(beta).on_each(qubits)))
    terms = [weight * cirq.Z(a) * cirq.Z(b) for (a, b), weight in weights.items()]
    return circuit, cirq.PauliSum.from_pauli_strings(terms), params
