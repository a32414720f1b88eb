"""Batches, wide sectors and shots by cones: some sections of `wide.py`."""

import sys
import time
import tracemalloc
from unittest import mock

import cirq
import cirq_google
import numpy as np
import peers_ours
import peers_problems
import sympy
from markdown_table import header, row
from speed_workloads import PAULIS

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators import choice
from cirq_fsimgrad.simulators.shifted.simulation import offer_whole_space

s, t = sympy.symbols("s t")
PARAMS = {"s": 0.37, "t": 0.81}


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def peak_mib(function, *arguments, **options) -> float:
    tracemalloc.start()
    function(*arguments, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def gradient(circuit, observable, shots=None):
    sampler = fg.GradientSampler(seed=0, progress=False)
    return sampler.gradient(circuit, observable, PARAMS, shots=shots)


def loss() -> None:
    import peers_tensorcircuit

    header("The loss over 256 points", "qubits", "ours, ms", "TensorCircuit-NG, ms", "ratio")
    rng = np.random.default_rng(0)
    for width in (6, 7, 8):
        sides = peers_ours.function("loss", width, 3), peers_tensorcircuit.state("loss", width, 3)
        times = []
        for x in rng.uniform(-1, 1, (40, peers_problems.classifier(width, 3)[-1][2] + 2)):
            (ours, found), (theirs, expected) = (timed(side, x) for side in sides)
            if not np.abs(found - expected).max() < 1e-9:
                sys.exit(f"The gradients on {width} qubits differ from TensorCircuit-NG's.")
            times.append((ours, theirs))
        ours, theirs = 1e3 * np.median(times[1:], axis=0)
        row(width, ours, theirs, theirs / ours)


def chain(width: int, layers: int, prepared: list) -> tuple[cirq.Circuit, cirq.PauliSum]:
    """Brick layers of fSim(s, t) after the given gates, and the Heisenberg energy."""
    q = cirq.LineQubit.range(width)
    bricks = [
        cirq.Moment(fg.FSimGate(s, t)(*q[i : i + 2]) for i in range(first, width - 1, 2))
        for first in (0, 1)
    ]
    circuit = cirq.Circuit(cirq.Moment(prepared), *(bricks[k % 2] for k in range(layers)))
    terms = [p(q[i]) * p(q[i + 1]) for i in range(width - 1) for p in PAULIS]
    return circuit, cirq.PauliSum.from_pauli_strings(terms)


def two_particles(*cases) -> None:
    header("Two particles", "start", "qubits × layers", "held as", "first, s", "warm, ms", "MiB")
    gradient(*chain(12, 12, [cirq.X(cirq.q(0))]))  # It loads Numba.
    for gate, width, layers in cases:
        problem = chain(
            width, layers, gate.on_each(cirq.LineQubit.range(width // 2, width // 2 + 2))
        )
        sampler = fg.GradientSampler(progress=False)
        first, result = timed(sampler.gradient, *problem, PARAMS)
        warm = min(timed(sampler.gradient, *problem, PARAMS)[0] for _ in range(3))
        start = "11" if gate == cirq.X else "++"
        memory = peak_mib(gradient, *problem)
        row(start, f"{width} × {layers}", result.simulation, first, 1e3 * warm, memory)


def sectors() -> None:
    two_particles((cirq.X, 100, 100), (cirq.H, 100, 100))


def sectors_tenfold() -> None:
    two_particles((cirq.X, 100, 1000), (cirq.X, 1000, 100))


def qaoa() -> tuple[cirq.Circuit, cirq.PauliSum]:
    """Depth 1, for the maximum cut of the 23 qubits of Rainbow."""
    device = cirq_google.engine.create_device_from_processor_id("rainbow")
    edges = sorted(tuple(sorted(pair)) for pair in device.metadata.qubit_pairs)
    qubits = sorted({qubit for edge in edges for qubit in edge})
    circuit = cirq.Circuit(cirq.H.on_each(qubits), (cirq.ZZ(*edge) ** s for edge in edges))
    circuit += cirq.Moment(cirq.rx(t).on_each(qubits))
    return circuit, sum(cirq.Z(a) * cirq.Z(b) for a, b in edges)


def neel(width: int, layers: int) -> tuple[cirq.Circuit, cirq.PauliSum]:
    return chain(width, layers, cirq.X.on_each(cirq.LineQubit.range(0, width, 2)))


def noisy(problem: tuple[cirq.Circuit, cirq.PauliSum]) -> tuple[cirq.Circuit, cirq.PauliSum]:
    return problem[0].with_noise(cirq.depolarize(0.01)), problem[1]


def cones() -> None:
    header("Shots and noise", "work", "shots", "held as", "seconds", "MiB", "one state, seconds")
    gradient(*noisy(neel(4, 2)), 10**3)  # It loads Numba.
    for name, problem, shots, fits_whole in [
        ("QAOA, 23 qubits", qaoa(), 10**5, True),
        ("QAOA, 23 qubits, noisy", noisy(qaoa()), 10**4, False),
        ("fSim, 8 × 2, noisy", noisy(neel(8, 2)), None, True),
        ("fSim, 50 × 2, noisy", noisy(neel(50, 2)), None, False),
        ("fSim, 50 × 2", neel(50, 2), 10**4, False),
        ("fSim, 500 × 2", neel(500, 2), 10**4, False),
    ]:
        seconds, result = timed(gradient, *problem, shots)
        whole = "–"
        if fits_whole:
            with mock.patch.object(choice, "SIMULATORS", [offer_whole_space]):
                whole, other = timed(gradient, *problem, shots)
            for symbol, error in other.stderr.items():
                gap, ours = result.gradient[symbol] - other.gradient[symbol], result.stderr[symbol]
                if not (abs(gap) < 6 * error + 1e-9 and abs(ours - error) <= 0.05 * error):
                    sys.exit(f"{name}: the cones differ from one state.")
        memory = peak_mib(gradient, *problem, shots)
        row(name, f"{shots:,}" if shots else "exact", result.simulation, seconds, memory, whole)
