"""Wide circuits, and ten times the work: `python benchmarks/speed_sizes.py [section ...]`.

A time is the median of warm calls of `value_and_gradient`. Memory is the peak that NumPy and Python
allocate in a first call, tables included. The section `half_filled` takes minutes and 3 GiB, so it
runs only if it is named.
"""

import dataclasses
import functools
import resource
import sys
import time
import tracemalloc

import cirq
import cirq_google
import numpy as np
import sympy
from markdown_table import header, row
from peers_problems import bricks
from speed_workloads import Workload, fsim_chain, mixed_chain, random_terms

import cirq_fsimgrad as fg


def function_of(work: Workload):
    sampler = fg.GradientSampler(progress=False)
    return fg.value_and_gradient(sampler, work.circuit, work.hamiltonian, list(work.params))


def times(work: Workload, points: int = 1) -> tuple[float, float]:
    """The first call and a warm one, in seconds."""
    function, rng, found = function_of(work), np.random.default_rng(0), []
    while len(found) < 3 or sum(found[1:]) < 0.5:
        x = rng.uniform(-1, 1, (points, len(work.x)))
        start = time.perf_counter()
        function(x)
        found.append(time.perf_counter() - start)
    return found[0], float(np.median(found[1:]))


def peak_mib(work: Workload, points: int = 1) -> float:
    tracemalloc.start()
    function_of(work)(np.tile(work.x, (points, 1)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def qaoa(processor: str, depth: int) -> Workload:
    """The maximum cut of a processor's own graph."""
    edges = sorted(
        tuple(sorted(pair))
        for pair in cirq_google.engine.create_device_from_processor_id(
            processor
        ).metadata.qubit_pairs
    )
    qubits = sorted({qubit for edge in edges for qubit in edge})
    circuit = cirq.Circuit(cirq.H.on_each(qubits))
    for k in range(depth):
        gamma, beta = sympy.symbols(f"x{2 * k} x{2 * k + 1}")
        circuit += [[cirq.ZZ(*edge) ** gamma for edge in edges], cirq.rx(beta).on_each(qubits)]
    cut = sum(cirq.Z(a) * cirq.Z(b) for a, b in edges)
    return Workload(f"QAOA, depth {depth}, {processor}, {len(qubits)} qubits", circuit, cut, None)


def two_particles(width: int, layers: int) -> Workload:
    work = fsim_chain(width, layers)
    circuit = cirq.Moment(cirq.X.on_each(cirq.q(0), cirq.q(width // 2))) + work.circuit[1:]
    return dataclasses.replace(work, name=f"{work.name}, 2 particles", circuit=circuit)


def wide() -> None:
    header("Wide circuits", "work", "`result.simulation`", "first call, s", "warm, ms")
    for work in (
        fsim_chain(100, 4),
        qaoa("willow_pink", 1),
        qaoa("weber", 2),
        two_particles(40, 100),
    ):
        first, warm = times(work)
        way = fg.GradientSampler(progress=False).gradient(
            work.circuit, work.hamiltonian, work.params
        )
        row(work.name, way.simulation, first, f"{1e3 * warm:,.1f}")


def scaling() -> None:
    header("Ten times the work", "circuit", "what grows", "time, ms", "peak memory, MiB")
    deep = fsim_chain(16, 16)
    terms = [dataclasses.replace(deep, hamiltonian=random_terms(16, n)) for n in (45, 450)]
    for name, what, cases in [
        ("fSim, 16 qubits", "120 → 1,200 gates", [(deep, 1), (fsim_chain(16, 160), 1)]),
        ("fSim, 16 qubits", "45 → 450 terms", [(each, 1) for each in terms]),
        ("mixed, 14 qubits", "234 → 2,340 gates", [(mixed_chain(14, n), 1) for n in (12, 120)]),
        ("mixed, 8 qubits", "256 → 2,560 points", [(mixed_chain(8, 12), n) for n in (256, 2560)]),
        ("fSim, 4 moments", "100 → 1,000 qubits", [(fsim_chain(n, 4), 1) for n in (100, 1000)]),
    ]:
        before, after = (1e3 * times(*case)[1] for case in cases)
        memory = " → ".join(f"{peak_mib(*case):.1f}" for case in cases)
        row(name, what, f"{before:.3g} → {after:.3g} ({after / before:.1f}×)", memory)


def free_fermion_energy(width: int, layers: int, thetas: np.ndarray) -> float:
    """That of `fsim_chain` with every φ at 0, by Wick's theorem."""
    orbitals = np.eye(width, dtype=complex)[:, ::2]
    for i, theta in zip(bricks(width, layers), thetas, strict=True):
        pair = orbitals[i : i + 2]
        pair[:] = np.cos(theta) * pair - 1j * np.sin(theta) * pair[::-1]
    correlations = orbitals @ orbitals.conj().T
    z, hop = 1 - 2 * correlations.diagonal().real, correlations.diagonal(1)
    return (4 * hop.real + z[:-1] * z[1:] - 4 * np.abs(hop) ** 2).sum()


def half_filled(width: int = 28, layers: int = 14) -> None:
    header("Half filling", "work", "`result.simulation`", "seconds", "peak, GiB", "difference")
    work = fsim_chain(width, layers)
    work.x[1::2] = 0  # It saves no work here, and lets free fermions check the result.
    params, start = dict(zip(work.params, work.x, strict=True)), time.perf_counter()
    result = fg.GradientSampler(progress=False).gradient(work.circuit, work.hamiltonian, params)
    seconds, usage = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF)
    peak = usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    energy, thetas = functools.partial(free_fermion_energy, width, layers), work.x[::2]
    slopes = [(energy(thetas + h) - energy(thetas - h)) / 2e-5 for h in 1e-5 * np.eye(len(thetas))]
    found = [result.value, *list(result.gradient.values())[::2]]
    difference = np.abs(np.subtract(found, [energy(thetas), *slopes])).max()
    row(work.name, result.simulation, seconds, peak, f"{difference:.0e}")
    if not difference < 1e-7:
        sys.exit("The result differs from that of free fermions.")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (wide, scaling, half_filled)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose among {list(sections)}.")
    times(mixed_chain(8, 2)), times(mixed_chain(16, 8))  # Loads Numba's kernels.
    for section in sys.argv[1:] or ("wide", "scaling"):
        sections[section]()
