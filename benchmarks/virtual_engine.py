"""A gradient's sweep on `virtual_engine`, against cirq-google's on `DensityMatrixSimulator`.

Run: python benchmarks/virtual_engine.py [points timed on Cirq]

Both run the same compiled job through `engine.get_sampler(...).run_sweep`, on CPU time. Ours runs
all of it. Cirq simulates each point from scratch and would take many minutes, so it runs a few
evenly spaced points, and its time is scaled to the whole sweep. Give 0 to have it run them all.
"""

import sys
import time

import cirq
import cirq_google
import numpy as np
from compensation import WORKLOADS, batch_of, problem, random_line
from markdown_table import header, row

import cirq_fsimgrad as fg
from cirq_fsimgrad.compiler import Target, Template

SHOTS_A_POINT = 10_000
CASES = [("weber", "sycamore", 4, 10), ("willow_pink", "cz", 6, 12), ("weber", "sycamore", 6, 56)]
MOST_POINTS = 300


def job(processor, gate, qubits, layers):
    """Shifted circuits of fSim brickwork, spread over its depth, each read in three bases."""
    rng = np.random.default_rng(0)
    line = random_line(processor, qubits, rng)
    experiment = batch_of(*problem(line, WORKLOADS["fSim(θ, φ)"], gate, layers, rng)).experiment
    variants = np.repeat(spread(len(experiment.variants), MOST_POINTS // 3), 3)
    return Template(experiment, Target(gate)).sweep(variants, np.arange(len(variants)) % 3)


def spread(total, most):
    return np.linspace(0, total - 1, min(total, most)).astype(int).tolist()


def seconds(engine, processor, circuit, sweep, shots=SHOTS_A_POINT):
    start = time.process_time()
    engine.get_sampler(processor).run_sweep(circuit, sweep, shots)
    return time.process_time() - start


def main(timed=3):
    header(
        f"CPU seconds for one sweep, at {SHOTS_A_POINT:,} shots a point",
        *("processor", "qubits", "moments", "points", "Cirq", "ours", "ratio"),
    )
    for processor, gate, qubits, layers in CASES:
        circuit, sweep = job(processor, gate, qubits, layers)
        ours = seconds(fg.virtual_engine(processor, seed=0), processor, circuit, sweep)
        engine = cirq_google.engine.create_default_noisy_quantum_virtual_machine(
            processor, cirq.DensityMatrixSimulator, seed=0
        )
        some = spread(len(sweep), timed or len(sweep))
        part = cirq.Zip(*(cirq.Points(s.key, [s.points[i] for i in some]) for s in sweep.sweeps))
        theirs = seconds(engine, processor, circuit, part) * len(sweep) / len(some)
        figures = f"{theirs:,.0f}", f"{ours:.2f}", f"{theirs / ours:,.0f}"
        row(processor, qubits, len(circuit), len(sweep), *figures)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
