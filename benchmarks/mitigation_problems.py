"""Random problems for the mitigation benchmark and tests, and their results with endless shots."""

import dataclasses
import functools
import itertools

import cirq
import cirq_google
import numpy as np
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.derivatives.experiment import ENDLESS_SHOTS
from cirq_fsimgrad.derivatives.gradient import Gradient
from cirq_fsimgrad.execution.call import Call
from cirq_fsimgrad.execution.expanded_call import Shots
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator

properties = functools.cache(cirq_google.engine.load_device_noise_properties)
device = functools.cache(cirq_google.engine.create_device_from_processor_id)
engine = functools.cache(fg.virtual_engine)


def random_line(processor, length, rng):
    graph = device(processor).metadata.nx_graph
    qubits = sorted(graph)
    while True:
        line = [qubits[rng.integers(len(qubits))]]
        while len(line) < length and (free := sorted(set(graph[line[-1]]) - set(line))):
            line.append(free[rng.integers(len(free))])
        if len(line) == length:
            return line


def chain(line, layers, conserving, rng):
    """Brick layers of fSim gates at random angles, and the Heisenberg chain.

    A conserving circuit starts from the Néel state. Any other has random rotations before each
    layer.
    """
    params = {}

    def new():
        params[name := f"p{len(params)}"] = rng.uniform(-np.pi, np.pi)
        return sympy.Symbol(name)

    pairs = list(itertools.pairwise(line))
    circuit = cirq.Circuit(cirq.X.on_each(line[::2]) if conserving else [])
    for layer in range(layers):
        if not conserving:
            turn = cirq.rx if layer % 2 else cirq.ry
            circuit.append(cirq.Moment(turn(rng.uniform(-np.pi, np.pi)).on(q) for q in line))
        for parity in (0, 1):
            circuit.append(cirq.Moment(fg.FSimGate(new(), new()).on(*p) for p in pairs[parity::2]))
    observable = sum(p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z))
    return circuit, observable, params


def rotations(line, layers, rng):
    """Layers of symbolic one-qubit rotations with CZ between them, and an Ising chain."""
    pairs, params, circuit = list(itertools.pairwise(line)), {}, cirq.Circuit()
    for layer in range(layers):
        names = {q: f"p{layer}_{i}" for i, q in enumerate(line)}
        params |= {name: rng.uniform(-np.pi, np.pi) for name in names.values()}
        turn = cirq.rx if layer % 2 else cirq.ry
        circuit.append(cirq.CZ.on_each(pairs) if layer else [])
        circuit.append(cirq.Moment(turn(sympy.Symbol(name)).on(q) for q, name in names.items()))
    observable = sum(cirq.Z(a) * cirq.Z(b) for a, b in pairs) + sum(map(cirq.X, line))
    return circuit, observable, params


def drifted(processor, rng):
    """The processor's noise, with each qubit's and each pair's rates changed by 0.5 to 2 times."""
    known = properties(processor)
    factor = functools.cache(lambda _kind, _qubits: 2 ** rng.uniform(-1, 1))

    def changed(rates, kind, most=np.inf):
        return {
            q: np.minimum(np.multiply(rate, factor(kind, q)), most).tolist()
            for q, rate in sorted(rates.items())
        }

    return dataclasses.replace(
        known,
        t1_ns=changed(known.t1_ns, "decay"),
        tphi_ns=changed(known.tphi_ns, "dephasing"),
        readout_errors=changed(known.readout_errors, "readout", most=0.4),
        gate_pauli_errors={
            gate: rate * factor("gate", frozenset(gate.qubits))
            for gate, rate in known.gate_pauli_errors.items()
        },
    )


def distributions(run, simulator: NoisySweepSimulator, *, on_the_clock=False):
    """Each request's exact distribution, from the run's own compiled jobs."""
    found = np.zeros((len(run.first.requests), 2 ** len(run.call.experiment.measured)))
    for job in run.first.packed:
        compiled, repetitions = run.runner.built[job], job.repetitions if on_the_clock else None
        rows = simulator.probabilities(compiled.circuit, compiled.sweep, repetitions)
        np.add.at(found, job.requests, job.repetitions * np.maximum(rows, 0))
    return found / found.sum(axis=1, keepdims=True)


def shots_from(run, found, rng=None):
    """The planned shots, drawn from these distributions; with no generator, endless ones."""
    shots, requests = Shots(run.call, run.plan._readout_errors), run.first.requests
    outcomes = np.array(list(np.ndindex((2,) * len(run.call.experiment.measured))))
    for reading, count, row in zip(requests.readings, requests.shots, found, strict=True):
        counts = np.rint(ENDLESS_SHOTS * row) if rng is None else rng.multinomial(count, row)
        shots.add(0, reading, outcomes, counts.astype(int))
    return shots


def result_from(run, found, rng=None):
    return run.call.sampled_result(shots_from(run, found, rng), run.plan.cost)


def with_endless_shots(sampler, problem, simulator: NoisySweepSimulator, derivative=None):
    """The result if the sampler's own jobs ran on `simulator` for ever, and the plan's costs.

    Returns:
        The result, by default a gradient; and its derivatives' summed variance at a million shots.
    """
    call = Call(*problem, derivative=derivative or Gradient())
    run = sampler._pipeline.prepare(call.with_budget(Budget(10**6)))
    batch, requests = run.call, run.first.requests
    shots = shots_from(run, distributions(run, simulator))
    (estimates,), (tally,) = shots.estimates(), shots.tallies
    owners = batch.expansions[0].readings.owners
    variances = tally.planning_variances() / batch.shots_by_entry(requests)[0][owners]
    values = batch.expansions[0].outputs.values
    variance = (estimates.planning_slopes[values:].power(2) @ variances).sum()
    return batch.sampled_result(shots, run.plan.cost), variance
