"""Every back end runs variants with any number of edits, of any number of base circuits."""

import cirq
import cirq_google
import numpy as np
import pytest

import cirq_fsimgrad as fg
from cirq_fsimgrad.circuits.variants import Edit, Variant
from cirq_fsimgrad.derivatives.experiment import Experiment, Requests
from cirq_fsimgrad.derivatives.queries import ExactQuery
from tests import reference

LINE = a, b, c = [cirq.GridQubit(4, column) for column in (3, 4, 5)]
CIRCUIT = reference.scramble(LINE[:2], 0) + cirq.H(c)
OBSERVABLE = cirq.Z(a) * cirq.Z(b)


@pytest.fixture(scope="module")
def edited():
    """An expansion, variants of its base circuit, and their values from Cirq."""
    (expansion,) = fg.GradientSampler().plan(CIRCUIT, OBSERVABLE, {}, shots=99)._batch.expansions
    base = expansion.variants[0].base
    edits = []
    for index, step in enumerate(base.steps):
        gate = cirq.MatrixGate(
            cirq.testing.random_unitary(2 ** len(step.qubits), random_state=index)
        )
        edits.append(Edit(index, step.qubits, cirq.unitary(gate), lambda gate=gate: gate))
    choices = [(), (0,), (2,), (0, 1), (4, 0, 3), range(len(edits))]
    variants = tuple(Variant(base, tuple(edits[i] for i in choice)) for choice in choices)
    circuits = [
        cirq.Circuit(
            edits[i].gate.on(*step.qubits) if i in choice else step.operation
            for i, step in enumerate(base.steps)
        )
        for choice in choices
    ]
    return expansion, variants, [reference.expectation(each, OBSERVABLE, {}) for each in circuits]


@pytest.mark.parametrize("inner", [None, cirq.Simulator(dtype=np.complex128)])
def test_exact(edited, inner):
    expansion, variants, right = edited
    work = fg.GradientSampler(inner)._pipeline.backend.exact_work(
        [ExactQuery(variants, expansion.table)]
    )
    found = {part.rows: part.values[0] for task in work.tasks for part in task()}
    assert found == pytest.approx(dict(enumerate(right)))


@pytest.mark.parametrize("kind", ["built-in", "cirq", "engine"])
def test_sampled(edited, kind):
    expansion, variants, right = edited
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    inner = {"built-in": None, "cirq": cirq.Simulator(), "engine": engine.get_sampler("weber")}[
        kind
    ]
    numbers = np.arange(len(variants))
    backend = fg.GradientSampler(inner, seed=1)._pipeline.backend
    with backend.shot_runner(Experiment(variants, expansion.measurements)) as runner:
        quote = runner.quote(Requests(numbers, 0 * numbers, np.full(len(numbers), 40_000), numbers))
        found = {
            each.request: np.average((-1.0) ** each.bits.sum(axis=1), weights=each.counts)
            for each in runner.run(quote)
        }
    assert found == pytest.approx(dict(enumerate(right)), abs=0.02)
    assert quote.jobs <= 1
