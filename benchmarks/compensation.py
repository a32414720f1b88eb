"""What compiling for each pair's measured gate gains and costs, on Cirq's noise models.

Run: python benchmarks/compensation.py [lines per processor]

Every circuit is the one that would be sent to the processor. It is simulated exactly, as a density
matrix, so the errors are bias alone, with no shot noise. A gradient's error is |found - exact| /
|exact|. Noise also shrinks a gradient, which harms an optimiser less than turning it does, so the
angle between the two is given as well, and the lines that gain are counted by each measure.
"""

import dataclasses
import functools
import itertools
import sys
import time

import cirq
import cirq_google
import numpy as np
import sympy
from markdown_table import header, row

import cirq_fsimgrad as fg
from cirq_fsimgrad.backends.virtual import NoisySweepSimulator
from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.compiler import Target, Template

SNAPSHOTS = [
    *itertools.product(("rainbow", "weber"), ("sycamore", "sqrt_iswap")),
    ("willow_pink", "cz"),
]
CORNERS = [(1e-9, 0), (np.pi / 2, np.pi), (np.pi / 2, 0), (0, np.pi), (0.01, -0.02)]

# The two-qubit gate of each workload, from a source of symbols and the native gate's name.
WORKLOADS = {
    "fSim(θ, φ)": lambda new, gate: fg.FSimGate(new(), new()),
    "CZ**t": lambda new, gate: cirq.CZ ** new(),
    "fixed native": lambda new, gate: native_gate(gate),
}

properties = functools.cache(cirq_google.engine.load_device_noise_properties)
device = functools.cache(cirq_google.engine.create_device_from_processor_id)


def coherent_errors(processor, operation):
    key = cirq.OpIdentifier(type(operation.gate), *operation.qubits)
    error = properties(processor).fsim_errors.get(key)
    return [] if error is None else [error.on(*operation.qubits)]


def with_coherent_errors(processor, circuit):
    return cirq.Circuit([op, coherent_errors(processor, op)] for op in circuit.all_operations())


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


def processor_header(title, *columns):
    header(title, "processor", "gate", *columns)


def infidelities(calibrations):
    processor_header(
        "One fSim on every pair, at 5 corner and 5 random angles, with coherent errors only",
        *("pairs", "refused", "median infidelity, plain", "worst, plain", "worst, compensated"),
    )
    for (processor, gate), calibration in calibrations.items():
        rng = np.random.default_rng(0)
        found, refused = [], set()
        for pair in calibration:
            for angles in [*CORNERS, *rng.uniform(-np.pi, np.pi, (5, 2))]:
                circuit = cirq.Circuit(cirq.FSimGate(*angles).on(*pair))
                try:
                    both = [
                        fg.compile_to_native(circuit, gate=gate, calibration=chosen)
                        for chosen in (None, calibration)
                    ]
                except ValueError:
                    refused.add(pair)
                    continue
                made = [with_coherent_errors(processor, c).unitary() for c in both]
                found.append([1 - abs(np.vdot(circuit.unitary(), u) / 4) ** 2 for u in made])
        plain, compensated = np.abs(found).T
        figures = (f"{x:.1e}" for x in (np.median(plain), plain.max(), compensated.max()))
        row(processor, gate, len(calibration), len(refused), *figures)


def gradients(calibrations, lines):
    processor_header(
        f"Relative gradient error on {lines} random lines of 4 qubits: plain → compensated",
        *(
            "workload",
            "native gates",
            "coherent only",
            "full noise",
            "its angle",
            "lines that gain",
        ),
    )
    for (name, workload), (key, calibration) in itertools.product(
        WORKLOADS.items(), calibrations.items()
    ):
        processor, gate = key
        rng = np.random.default_rng(1)
        errors, counts = np.zeros((lines, 2, 2)), np.zeros((lines, 2))
        angles = np.zeros_like(errors)
        for k in range(lines):
            line = random_line(processor, 4, rng)
            circuit, observable, params = problem(line, workload, gate, 2, rng)
            exact = fg.GradientSampler().gradient(circuit, observable, params).gradient
            truth = np.array([exact[name] for name in params])
            batch = batch_of(circuit, observable, params)
            for i, simulator in enumerate(simulators(processor)):
                for j, chosen in enumerate((None, calibration)):
                    target = Target(gate, device(processor), chosen)
                    found, counts[k, j] = gradient_on(batch, target, simulator, line)
                    errors[k, i, j] = np.linalg.norm(found - truth) / np.linalg.norm(truth)
                    cosine = found @ truth / np.linalg.norm(found) / np.linalg.norm(truth)
                    angles[k, i, j] = np.degrees(np.arccos(min(cosine, 1)))
        coherent, full = errors.mean(axis=0)
        row(
            processor,
            gate,
            name,
            "{:.1f} → {:.1f}".format(*counts.mean(axis=0)),
            "{:.3f} → {:.0e}".format(*coherent),
            "{:.3f} → {:.3f}".format(*full),
            "{:.0f}° → {:.0f}°".format(*angles[:, 1].mean(axis=0)),
            "{}, {}".format(*(np.sum(x[:, 1, 1] < x[:, 1, 0]) for x in (errors, angles))),
        )


def timings(calibrations):
    processor_header(
        "Seconds to lay out and solve a gradient of 20 fSim gates on 6 qubits, as one sweep",
        *("points", "plain", "compensated"),
    )
    for (processor, gate), calibration in calibrations.items():
        rng = np.random.default_rng(2)
        line = random_line(processor, 6, rng)
        experiment = batch_of(*problem(line, WORKLOADS["fSim(θ, φ)"], gate, 4, rng)).experiment
        variants = np.repeat(range(len(experiment.variants)), 3)
        seconds = []
        for chosen in (None, calibration):
            start = time.perf_counter()
            template = Template(experiment, Target(gate, device(processor), chosen))
            template.sweep(variants, np.arange(len(variants)) % 3)
            seconds.append(f"{time.perf_counter() - start:.2f}")
        row(processor, gate, len(variants), *seconds)


def main(lines=12):
    calibrations = {(p, g): fg.FSimCalibration.from_processor(p, gate=g) for p, g in SNAPSHOTS}
    timings(calibrations)
    gradients(calibrations, lines)
    infidelities(calibrations)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
