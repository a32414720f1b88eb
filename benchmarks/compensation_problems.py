"""Random gradients for the compensation benchmark and tests, and their errors under noise."""

import dataclasses
import functools
import itertools

import cirq
import cirq_google
import numpy as np
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.calibration.error_rates import error_rates
from cirq_fsimgrad.compiler import Target, Template
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator

SNAPSHOTS = [
    *itertools.product(("rainbow", "weber"), ("sycamore", "sqrt_iswap")),
    ("willow_pink", "cz"),
]
LINES = 12

# The two-qubit gate of each workload, from a source of symbols and the native gate's name.
WORKLOADS = {
    "fSim(θ, φ)": lambda new, gate: fg.FSimGate(new(), new()),
    "CZ**t": lambda new, gate: cirq.CZ ** new(),
    "fixed native": lambda new, gate: native_gate(gate),
}

properties = functools.cache(cirq_google.engine.load_device_noise_properties)
device = functools.cache(cirq_google.engine.create_device_from_processor_id)


@functools.cache
def calibration_of(processor, gate):
    return fg.FSimCalibration.from_processor(processor, gate=gate)


@functools.cache
def targets(processor, gate):
    """Those of compensate=False, True and "auto"."""
    rates = error_rates(cirq_google.engine.load_median_device_calibration(processor), gate)
    on = Target(gate, device(processor), calibration_of(processor, gate))
    return Target(gate, device(processor)), on, dataclasses.replace(on, error_rates=rates)


@functools.cache
def simulators(processor):
    """With the coherent errors alone, and with all the noise."""
    full = properties(processor)
    coherent = dataclasses.replace(
        full, t1_ns={}, tphi_ns={}, readout_errors={}, gate_pauli_errors={}
    )
    return NoisySweepSimulator(coherent), NoisySweepSimulator(full)


def problem(line, workload, gate, layers, rng):
    """Brickwork with symbolic one-qubit rotations between layers, and the Heisenberg chain."""
    params = {}

    def new():
        params[name := f"p{len(params)}"] = rng.uniform(-np.pi, np.pi)
        return sympy.Symbol(name)

    pairs = [sorted(pair) for pair in itertools.pairwise(line)]
    circuit = cirq.Circuit()
    for _ in range(layers):
        circuit.append(cirq.Moment(cirq.ry(new()).on(q) for q in line))
        for parity in (0, 1):
            circuit.append(cirq.Moment(workload(new, gate).on(*p) for p in pairs[parity::2]))
    observable = sum(p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z))
    return circuit, observable, params


def batch_of(circuit, observable, params):
    return fg.GradientSampler().plan(circuit, observable, params, shots=10**6)._batch


def gradient_on(batch, target, simulator, line):
    """The gradient that endless shots would give."""
    (expansion,) = batch.expansions
    assert sorted(m.basis for m in expansion.measurements) == [p * len(line) for p in "XYZ"]
    readings = expansion.readings
    circuit, sweep = Template(batch.experiment, target).sweep(
        readings.variants, readings.measurements
    )
    spins = np.array(list(itertools.product((1, -1), repeat=len(line))))
    (measurement,) = circuit[-1]
    spins = spins[:, [measurement.qubits.index(q) for q in line]]
    energies = simulator.probabilities(circuit, sweep) @ (spins[:, 1:] * spins[:, :-1]).sum(1)
    return expansion.estimator.exact(energies).values[1:], two_qubit_gates(circuit[:-1])


def two_qubit_gates(circuit):
    return sum(len(op.qubits) == 2 for op in circuit.all_operations())


def random_line(processor, length, rng):
    graph = device(processor).metadata.nx_graph
    line = []
    while len(line) < length:
        choices = sorted(set(graph[line[-1]] if line else graph) - set(line))
        line = [*line, choices[rng.integers(len(choices))]] if choices else []
    return line


def problems(processor, gate, workload, seed, lines):
    """Each random line, with its problem and the exact gradient."""
    rng = np.random.default_rng(seed)
    for _ in range(lines):
        line = random_line(processor, 4, rng)
        circuit, observable, params = work = problem(line, workload, gate, 2, rng)
        exact = fg.GradientSampler().gradient(circuit, observable, params).gradient
        yield line, work, np.array([exact[name] for name in params])


def measure(processor, gate, workload, simulator, seed, lines=LINES):
    """The mean native gates, error and angle, each for compensation off, on and "auto"."""
    figures = []
    for line, work, truth in problems(processor, gate, workload, seed, lines):
        batch = batch_of(*work)
        for target in targets(processor, gate):
            found, count = gradient_on(batch, target, simulator, line)
            cosine = found @ truth / np.linalg.norm(found) / np.linalg.norm(truth)
            error = np.linalg.norm(found - truth) / np.linalg.norm(truth)
            figures.append([count, error, np.degrees(np.arccos(min(cosine, 1)))])
    return np.reshape(figures, (lines, 3, 3)).mean(axis=0).T


def auto_over_best(errors):
    off, on, auto = errors
    return auto / min(off, on)
