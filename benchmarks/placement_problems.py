"""The bias of a four-qubit chain on given or chosen qubits, for the benchmark and the tests."""

import functools

import cirq
import numpy as np

import cirq_fsimgrad as fg
from benchmarks.mitigation_problems import (
    chain,
    engine,
    properties,
    random_line,
    with_endless_shots,
)
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator

LINE = tuple(cirq.LineQubit.range(4))


@functools.cache
def _sampler(processor, **options):
    return fg.GradientSampler.from_engine(engine(processor), processor, progress=False, **options)


@functools.cache
def _simulator(processor):
    return NoisySweepSimulator(properties(processor))


def _problem(line, trial):
    return chain(line, 2, False, np.random.default_rng(trial))


@functools.cache
def _exact(trial):
    return np.array([*fg.GradientSampler().gradient(*_problem(LINE, trial)).gradient.values()])


@functools.cache
def bias(processor, line, trial, **options):
    """The relative error of one random gradient with endless shots. `LINE` is placed."""
    sampler = _sampler(processor, place=line == LINE, **options)
    result, _ = with_endless_shots(sampler, _problem(line, trial), _simulator(processor))
    error = [*result.gradient.values()] - _exact(trial)
    return np.linalg.norm(error) / np.linalg.norm(_exact(trial))


def median_biases(processor, trials, **options):
    """With a random line for each gradient, and for the same gradients when they are placed."""
    rng = np.random.default_rng(0)
    lines = [tuple(random_line(processor, 4, rng)) for _ in range(trials)]
    random = [bias(processor, line, trial, **options) for trial, line in enumerate(lines)]
    placed = [bias(processor, LINE, trial, **options) for trial in range(trials)]
    return np.median(random), np.median(placed)
