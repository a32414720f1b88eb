"""The client's cost of a gradient on all of Weber, against the processor time that it feeds.

Plans, compiles and serialises 4 layers of fSim gates, each with its own θ and φ, for a Heisenberg
Hamiltonian at 1,000 shots a circuit. Nothing is simulated. Each size runs in a fresh process.

    python benchmarks/weber.py [sycamore | sqrt_iswap | cz]
"""

import concurrent.futures
import logging
import multiprocessing
import resource
import sys
import time

import cirq
import cirq_google
import numpy as np
import sympy
from cirq_google.api import v2

import cirq_fsimgrad as fg
from cirq_fsimgrad.planning.budget import Budget
from cirq_fsimgrad.planning.question import Question

LAYERS = 4
SHOTS_A_CIRCUIT = 1000


def problem(pairs):
    """Each layer is four moments of pairs that do not touch."""
    rng = np.random.default_rng(0)
    qubits = sorted({q for pair in pairs for q in pair})
    circuit = cirq.Circuit(cirq.X(q) for q in qubits if (q.row + q.col) % 2)
    params = {}
    for layer in range(LAYERS):
        moments = [[], [], [], []]
        for k, (a, b) in enumerate(pairs):
            names = f"theta_{layer}_{k}", f"phi_{layer}_{k}"
            params.update(zip(names, rng.uniform(-1, 1, 2), strict=True))
            gate = fg.FSimGate(*map(sympy.Symbol, names))
            moments[a.col % 2 if a.row == b.row else 2 + a.row % 2].append(gate.on(a, b))
        circuit.append(cirq.Moment(moment) for moment in moments if moment)
    terms = [p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z)]
    return circuit, cirq.PauliSum.from_pauli_strings(terms), params


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(fraction, gate):
    logging.disable(logging.WARNING)  # That all of Weber is too large to simulate.
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    couplers = engine.get_processor("weber").get_device().metadata.qubit_pairs
    pairs = sorted(tuple(sorted(pair)) for pair in couplers)
    pairs = pairs[: round(fraction * len(pairs))]
    circuit, hamiltonian, params = problem(pairs)
    sampler = fg.GradientSampler.from_engine(engine, "weber", gate=gate)
    # 4 circuits for θ and 2 for φ, and the unshifted one, each in 3 bases.
    shots = SHOTS_A_CIRCUIT * 3 * (6 * LAYERS * len(pairs) + 1)
    before = peak_megabytes()

    start = time.perf_counter()
    run = sampler._planner.prepare(Question(circuit, hamiltonian, params), Budget(shots))
    plan = run.plan
    planned = time.perf_counter()
    programs = list(run.runner.built.values())
    sizes = [  # The client's own work on each job that it sends.
        len(cirq_google.CIRCUIT_SERIALIZER.serialize(p.circuit).SerializeToString())
        + len(v2.run_context_to_proto(p.sweep, p.shape[1]).SerializeToString())
        for p in programs
    ]
    end = time.perf_counter()

    return {
        "qubits / pairs / symbols": f"{len(circuit.all_qubits())} / {len(pairs)} / {len(params)}",
        "circuits, with bases": f"{len(plan.repetitions):,}",
        "sweep points": f"{sum(len(p.sweep) for p in programs):,}",
        "shots": f"{plan.cost.shots:,}",
        "jobs": plan.cost.jobs,
        "moments": len(programs[0].circuit),
        "plan, with every job compiled and checked": f"{planned - start:.2f} s",
        "serialise to send": f"{end - planned:.2f} s",
        "both": f"{end - start:.2f} s",
        "processor time": f"{plan.cost.seconds:,.0f} s",
        "ratio": f"1/{plan.cost.seconds / (end - start):,.0f}",
        "peak memory added": f"{peak_megabytes() - before:.0f} MB",
        "bytes, all jobs": f"{sum(sizes) / 1e6:.1f} MB",
        "bytes, largest job": f"{max(sizes) / 1e6:.1f} MB",
    }


def main(gate="sycamore"):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        tenth, whole = pool.map(measure, [0.1, 1], [gate, gate])
    print(f"| {gate} | a tenth | all of Weber |\n|---|---|---|")
    for name in whole:
        print(f"| {name} | {tenth[name]} | {whole[name]} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
