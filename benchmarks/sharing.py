"""What sharing circuits saves, what it costs the client, and the bias that it adds.

    python benchmarks/sharing.py [circuits | variance | willow | bias | mitigated | simulator]

Times are CPU times. With no argument, it runs all the parts.
"""

import logging
import sys
import time
import warnings
from unittest import mock

import cirq
import numpy as np
from markdown_table import header, row
from mitigation_problems import device, engine, properties, random_line, with_endless_shots
from sharing_problems import couplers, fsim_layers, grid, qaoa
from speed_workloads import fsim_chain, mixed_chain
from weber import client_cost, in_fresh_process

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator
from cirq_fsimgrad.transforms.sharing import choice

SHOTS = 10**6
DRAWS = 5
UNTWIRLED = fg.Mitigation(extrapolate=True, readout=True, echoes=True)
PROCESSORS = [("willow_pink", "cz"), ("rainbow", "sqrt_iswap"), ("weber", "sycamore")]


class OnlyPlans(cirq.Sampler):
    """Stands for a machine of any size."""

    def run_sweep(self, program, params, repetitions=1):
        raise NotImplementedError


def circuits():
    header("Shifted circuits", "work", "not shared", "shared", "how", "processor seconds")
    for name, processor, problem in [
        ("Chain of 40, four moments of fSim", None, fsim_layers(grid(1, 40), 2)),
        ("Chain of 100, four moments of fSim", None, fsim_layers(grid(1, 100), 2)),
        ("One fSim on each coupler", "willow_pink", fsim_layers(couplers("willow_pink"), 1)),
        ("QAOA of depth 1, any weights", "weber", qaoa(couplers("weber"), 1)),
        ("QAOA of depth 2, any weights", "weber", qaoa(couplers("weber"), 2)),
        ("QAOA of depth 1, 4×4, ±1", "willow_pink", qaoa(grid(4, 4, 4, 4), 1, signs=True)),
    ]:
        apart, shared = (
            _sampler(processor, share_circuits=share).plan(*problem, shots=SHOTS)
            for share in (False, True)
        )
        seconds = f"{apart.cost.seconds:,.0f} → {shared.cost.seconds:,.0f}" if processor else ""
        counts = apart.cost.shifted_circuits, shared.cost.shifted_circuits
        row(f"{name} ({processor})" if processor else name, *counts, shared.sharing, seconds)


def _sampler(processor, **options):
    if processor is None:
        return fg.GradientSampler(OnlyPlans(), **options)
    return fg.GradientSampler.from_engine(engine(processor), processor, **options)


def variance():
    header("QAOA on 4×4, ±1: summed variance at equal shots", "draw", "apart", "shared", "ratio")
    for seed in range(DRAWS):
        problem, found = qaoa(grid(4, 4), 1, signs=True, seed=seed), []
        for share in (False, True):
            sampler = fg.GradientSampler(seed=seed, share_circuits=share, progress=False)
            found.append(
                float(np.trace(sampler.gradient(*problem, shots=10**5).covariance[1:, 1:]))
            )
        row(seed, *found, found[0] / found[1])


def _on_willow(kind, size):
    pairs = couplers("willow_pink")
    problem = fsim_layers(pairs, size) if kind == "fSim" else qaoa(pairs, size, signs="±" in kind)
    return client_cost(_sampler("willow_pink"), *problem)


def willow():
    names = "circuits, with bases", "both", "processor time", "ratio", "peak memory"
    header("Planning, compiling and serialising on all of Willow", "work", "layers", *names)
    for case in ("fSim", 1), ("fSim", 4), ("QAOA", 1), ("QAOA", 2), ("QAOA ±1", 1), ("QAOA ±1", 2):
        found = in_fresh_process(_on_willow, *case)
        row(*case, *(found[name] for name in names))


def _small_problems(processor, seed):
    """Problems on six qubits, at a random place on the chip."""
    rng = np.random.default_rng(seed)
    line = random_line(processor, 6, rng)
    place = dict(zip(cirq.GridQubit.rect(1, 6), line, strict=True))

    def on_line(circuit, observable, params):
        terms = [term.map_qubits(place) for term in observable]
        return circuit.transform_qubits(place), cirq.PauliSum.from_pauli_strings(terms), params

    graph = device(processor).metadata.nx_graph
    blocks = [grid(2, 3, q.row, q.col) for q in sorted(graph)]
    blocks = [pairs for pairs in blocks if all(graph.has_edge(*pair) for pair in pairs)]
    # With a term on each coupler, six qubits would have nothing to share.
    circuit, _, params = fsim_layers(grid(1, 6), 1, seed)
    field = sum((-1) ** q.col * cirq.Z(q) for q in place)
    return {
        "fSim, line": on_line(circuit, field, params),
        "QAOA, line": on_line(*qaoa(grid(1, 6), 1, seed=seed)),
        "QAOA ±1, 2×3": qaoa(blocks[rng.integers(len(blocks))], 1, signs=True, seed=seed),
        "QAOA, line, depth 2": on_line(*qaoa(grid(1, 6), 2, seed=seed)),
    }


def _endless(processor, gate, problem, *, commutation=True, **options):
    """The gradient with endless shots on the virtual processor, its errors, and its circuits."""
    sampler = _sampler(processor, gate=gate, **options)
    narrower = choice.cones_with_commutation if commutation else lambda *_: None
    with mock.patch.object(choice, "cones_with_commutation", narrower):
        simulator = NoisySweepSimulator(properties(processor))
        result, _ = with_endless_shots(sampler, problem, simulator)
    return _array(result.gradient), _array(result.stderr), result.cost.shifted_circuits


def _array(by_name):
    return np.array(list(by_name.values()))


def _draws(processor):
    """For each kind of problem, its draws with their exact gradients."""
    drawn = [_small_problems(processor, seed) for seed in range(DRAWS)]
    for name in drawn[0]:
        problems = [each[name] for each in drawn]
        yield name, [(p, _array(fg.GradientSampler().gradient(*p).gradient)) for p in problems]


def bias():
    """Distances, over the size of the exact gradient: the median of the draws, and the largest."""
    columns = "error apart", "error shared", "moved by side by side alone", "moved by the default"
    header("With endless shots", "processor", "work", "circuits", *columns)
    for processor, gate in PROCESSORS:
        for name, draws in _draws(processor):
            distances = []
            for problem, exact in draws:
                options = {"compensate": True, "correct_readout": True}
                apart, _, many = _endless(processor, gate, problem, share_circuits=False, **options)
                # A named method leaves out whole layers.
                plain, _, some = _endless(
                    processor, gate, problem, commutation=False, method="csa", **options
                )
                shared, _, few = _endless(processor, gate, problem, **options)
                gaps = [apart - exact, shared - exact, plain - apart, shared - apart]
                distances.append(np.linalg.norm(gaps, axis=1) / np.linalg.norm(exact))
            cells = (f"{np.median(d):.2g} ({max(d):.2g})" for d in np.transpose(distances))
            row(processor, name, f"{many}, {some}, {few}", *cells)


def mitigated():
    """The error bars are then the allowance for bias alone."""
    columns = "median error", "within two error bars", "the most error bars"
    header("Extrapolated, endless shots; apart, then shared", "processor", "work", *columns)
    for processor, gate in PROCESSORS:
        for name, draws in _draws(processor):
            cells = []
            for share in (False, True):
                errors, scores = [], []
                for problem, exact in draws:
                    options = {"mitigation": UNTWIRLED, "compensate": True, "share_circuits": share}
                    found, stderr, _ = _endless(processor, gate, problem, **options)
                    errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
                    scores += (np.abs(found - exact) / stderr).tolist()
                within = f"{sum(score < 2 for score in scores)}/{len(scores)}"
                cells.append([f"{np.median(errors):.1%}", within, f"{max(scores):.1f}"])
            row(processor, name, *(", ".join(pair) for pair in zip(*cells, strict=True)))


def simulator():
    header("The built-in simulator, 10⁶ shots", "work", "circuits", "apart", "shared", "ratio")
    for work in fsim_chain(12, 8), fsim_chain(16, 8), mixed_chain(12, 8), fsim_chain(16, 2):
        times, counts = {False: [], True: []}, {}
        for share in 2 * [False, True]:
            sampler = fg.GradientSampler(seed=0, share_circuits=share, progress=False)
            start = time.process_time()
            result = sampler.gradient(work.circuit, work.hamiltonian, work.params, shots=SHOTS)
            times[share].append(time.process_time() - start)
            counts[share] = result.cost.shifted_circuits
        apart, shared = min(times[False]), min(times[True])
        row(work.name, f"{counts[False]} → {counts[True]}", apart, shared, shared / apart)


PARTS = {f.__name__: f for f in (circuits, variance, willow, bias, mitigated, simulator)}

if __name__ == "__main__":
    logging.disable(logging.WARNING)  # That a whole chip is too large to simulate.
    warnings.filterwarnings("ignore", "The signal has decayed")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
