"""This package's side of `peers.py`."""

import time

import cirq
import numpy as np
import peers_problems
import speed_workloads
import sympy

import cirq_fsimgrad as fg


def function(kind, *sizes):
    if kind == "loss":
        return _loss(*sizes)
    work = _workload(kind, *sizes)
    start = time.perf_counter()
    compiled = fg.value_and_gradient(
        fg.GradientSampler(progress=False), work.circuit, work.hamiltonian, list(work.params)
    )
    return _started(lambda x: compiled(x)[1], start)


def sampler(kind, *sizes):
    work, own = _workload(kind, *sizes), fg.GradientSampler()

    def gradient(x):
        params = dict(zip(work.params, x.tolist(), strict=True))
        return list(own.gradient(work.circuit, work.hamiltonian, params).gradient.values())

    return gradient


def _workload(kind, *sizes):
    if kind == "lithium_hydride":
        return speed_workloads.lithium_hydride(all_doubles=False)
    return {"chain": speed_workloads.fsim_chain, "mixed": speed_workloads.mixed_chain}[kind](*sizes)


def _loss(width, blocks):
    q, (points, labels) = cirq.LineQubit.range(width), peers_problems.data(width)
    gates = peers_problems.classifier(width, blocks)
    inputs, x = sympy.symbols(f"d:{width}"), sympy.symbols(f"x:{gates[-1][2] + 2}")
    circuit = cirq.Circuit(cirq.ry(d).on(qubit) for d, qubit in zip(inputs, q, strict=True))
    for kind, i, k in gates:
        circuit.append(
            cirq.ry(x[k]).on(q[i]) if kind == "ry" else fg.FSimGate(*x[k : k + 2]).on(*q[i : i + 2])
        )
    staggered = sum((-1) ** i / width * cirq.Z(qubit) for i, qubit in enumerate(q))
    start = time.perf_counter()
    model = fg.value_and_gradient(fg.GradientSampler(), circuit, staggered, inputs + x)

    def gradient(angles):
        values, slopes = model(np.hstack([points, np.tile(angles, (len(points), 1))]))
        return 2 * (values - labels) @ slopes[:, width:] / len(labels)

    return _started(gradient, start)


def _started(gradient, start):
    gradient.start = start
    return gradient
