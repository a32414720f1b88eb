"""What the virtual chip's imperfections cost, and how well it averages over T2*.

Run: python benchmarks/virtual_chip.py
"""

import dataclasses
import itertools
import time
from unittest import mock

import cirq
import cirq_google
import numpy as np
import sympy
from markdown_table import header, row

import cirq_fsimgrad as fg
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator, chip_noise

CHIPS = {"willow_pink": (cirq.CZ, 6, 3), "weber": (cirq_google.SYC, 4, 2)}


def simulator(processor, sizes):
    properties = cirq_google.engine.load_device_noise_properties(processor)
    return NoisySweepSimulator(properties, seed=0, imperfections=sizes)


def bricks(processor, width, cycles, points, *, random=True):
    """Layers of swept pulses between layers of the native gate on a line, and a sweep.

    The pulses are random, or else all are idle but for half pulses at the start and the end.
    """
    gate, top, left = CHIPS[processor]
    qubits = cirq.GridQubit.rect(1, width, top, left)
    rng = np.random.default_rng(0)
    moments, columns = [], []
    for cycle in range(cycles + 1):
        moments.append([])
        for qubit in qubits:
            x, z, a = symbols = [sympy.Symbol(f"{kind}{cycle}_{qubit.col}") for kind in "xza"]
            moments[-1].append(
                cirq.PhasedXZGate(x_exponent=x, z_exponent=z, axis_phase_exponent=a)(qubit)
            )
            values = rng.uniform(-1, 1, (3, points)) * random
            values[0] += 0.5 * (cycle in (0, cycles))
            columns += map(cirq.Points, symbols, values.tolist())
        if cycle < cycles:
            moments.append([gate(*qubits[i : i + 2]) for i in range(cycle % 2, width - 1, 2)])
    return cirq.Circuit.from_moments(*moments, cirq.measure(*qubits, key="m")), cirq.Zip(*columns)


def speed():
    header(
        "CPU milliseconds a point on Willow, at 1,000 shots",
        *("qubits", "moments", "Cirq's model", "typical without T2*", "typical"),
    )
    typical = fg.Imperfections.typical("willow_pink")
    for width, points in ((4, 2000), (6, 200)):
        circuit, sweep = bricks("willow_pink", width, 30, points)
        millis = []
        for sizes in (None, dataclasses.replace(typical, shot_detuning_khz=0), typical):
            sampler, start = simulator("willow_pink", sizes), time.process_time()
            sampler.run_sweep(circuit, sweep, 1000)
            millis.append(1000 * (time.process_time() - start) / points)
        row(width, len(circuit), *millis)


def gauss_hermite(qubits, _phase, order=7):
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    picks = np.array(list(itertools.product(range(order), repeat=qubits)))
    return nodes[picks], (weights / weights.sum())[picks].prod(axis=1)


def accuracy():
    header(
        "Total variation distance on four qubits, from the average over 7⁴ detunings",
        *("processor", "pulses", "moments", "without T2*", "with 9 detunings"),
    )
    for processor, random, cycles in itertools.product(CHIPS, (True, False), (15, 50)):
        size = fg.Imperfections.typical(processor).shot_detuning_khz
        ours = simulator(processor, fg.Imperfections(shot_detuning_khz=size))
        job = bricks(processor, 4, cycles, 4 if random else 1, random=random)
        with mock.patch.object(chip_noise, "weighted_detunings", gauss_hermite):
            exact = ours.probabilities(*job)
        tables = simulator(processor, None).probabilities(*job), ours.probabilities(*job)
        distances = (f"{np.abs(table - exact).sum(axis=1).mean() / 2:.2g}" for table in tables)
        row(processor, "random" if random else "none", len(job[0]), *distances)


if __name__ == "__main__":
    speed()
    accuracy()
