"""The client's cost of a gradient on all of Weber, against the processor time that it feeds.

Plans, compiles and serialises 4 layers of fSim gates, each with its own θ and φ, for a Heisenberg
Hamiltonian at 1,000 shots a circuit. Nothing is simulated. Each size runs in a fresh process,
and times are CPU times.

    python benchmarks/weber.py [sycamore | sqrt_iswap | cz]
"""

import concurrent.futures
import dataclasses
import logging
import multiprocessing
import resource
import sys
import time

import cirq_google
from cirq_google.api import v2
from sharing_problems import fsim_layers

import cirq_fsimgrad as fg
from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.execution.call import Call
from cirq_fsimgrad.execution.memo import Memo

LAYERS = 4
SHOTS_A_CIRCUIT = 1000


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(fraction, gate):
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    couplers = engine.get_processor("weber").get_device().metadata.qubit_pairs
    pairs = sorted(tuple(sorted(pair)) for pair in couplers)
    pairs = pairs[: round(fraction * len(pairs))]
    sampler = fg.GradientSampler.from_engine(engine, "weber", gate=gate)
    return client_cost(sampler, *fsim_layers(pairs, LAYERS))


def client_cost(sampler, circuit, hamiltonian, params):
    """The figures for one gradient, by name."""
    logging.disable(logging.WARNING)  # That a whole chip is too large to simulate.
    call, pipeline = Call(circuit, hamiltonian, params), sampler._pipeline
    before = peak_megabytes()
    batch = dataclasses.replace(pipeline, memo=Memo()).expand(call.with_budget(Budget(1)))
    shots = SHOTS_A_CIRCUIT * len(batch.expansions[0].readings)
    pairs = {op.qubits for op in circuit.all_operations() if len(op.qubits) == 2}
    del batch

    start = time.process_time()
    run = pipeline.prepare(call.with_budget(Budget(shots)))
    plan = run.plan
    planned = time.process_time()
    programs = list(run.runner.built.values())
    sizes = [  # The client's own work on each job that it sends.
        len(cirq_google.CIRCUIT_SERIALIZER.serialize(p.circuit).SerializeToString())
        + len(v2.run_context_to_proto(p.sweep, p.shape[1]).SerializeToString())
        for p in programs
    ]
    end = time.process_time()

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
        "peak memory": f"{peak_megabytes():.0f} MB",
        "bytes, all jobs": f"{sum(sizes) / 1e6:.1f} MB",
        "bytes, largest job": f"{max(sizes) / 1e6:.1f} MB",
    }


def in_fresh_process(function, *arguments):
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(gate="sycamore"):
    tenth, whole = (in_fresh_process(measure, fraction, gate) for fraction in (0.1, 1))
    print(f"| {gate} | a tenth | all of Weber |\n|---|---|---|")
    for name in whole:
        print(f"| {name} | {tenth[name]} | {whole[name]} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
