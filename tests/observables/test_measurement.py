import itertools

import cirq
import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

from cirq_fsimgrad.budget.shots import apportion
from cirq_fsimgrad.circuits.flat_circuit import flatten
from cirq_fsimgrad.observables.measurements import group_terms
from cirq_fsimgrad.observables.parsing import read_observables
from cirq_fsimgrad.observables.readout import Readout
from cirq_fsimgrad.observables.terms import LETTERS

QUBITS = cirq.LineQubit.range(4)


def table_of(observable):
    return read_observables(
        observable, flatten(cirq.Circuit(cirq.I.on_each(QUBITS))), sampled=True
    ).table


@hypothesis.given(st.lists(st.text("IXYZ", min_size=4, max_size=4), min_size=1, max_size=30))
def test_each_term_can_be_read_in_its_basis(strings):
    terms = [cirq.DensePauliString(letters).on(*QUBITS) for letters in strings]
    observables = table_of(terms)
    bases, groups = group_terms(observables)
    for letters, group in zip(observables.letters, groups, strict=True):
        assert all(LETTERS[p] in ("I", q) for p, q in zip(letters, bases[group].basis, strict=True))


@hypothesis.given(st.randoms(use_true_random=False))
@hypothesis.settings(max_examples=10)
def test_a_heisenberg_lattice_takes_three_bases_in_any_order(random):
    grid = cirq.GridQubit.rect(3, 3)
    pairs = [(a, b) for a, b in itertools.combinations(grid, 2) if a.is_adjacent(b)]
    terms = [p(a) * p(b) for a, b in pairs for p in (cirq.X, cirq.Y, cirq.Z)]
    random.shuffle(terms)
    assert sorted(m.basis for m in group_terms(table_of(sum(terms)))[0]) == [
        "X" * 9,
        "Y" * 9,
        "Z" * 9,
    ]


@hypothesis.given(st.lists(st.floats(1e-9, 1e9), min_size=1, max_size=20), st.integers(0, 10**7))
def test_apportion(weights, spare):
    weights, total = np.array(weights), 2 * len(weights) + spare
    shots = apportion(weights, total)
    assert shots.sum() == total and shots.min() >= 2
    assert np.abs(shots - total * weights / weights.sum()).max() <= 2 * len(weights) + 1


def test_readout_correction_is_unbiased_for_every_true_bitstring():
    a, _, c, d = QUBITS
    errors = np.array([[0.01, 0.08], [0.2, 0.0], [0.03, 0.15], [0.0, 0.0]])
    terms = [cirq.Z(a) * cirq.Z(c), cirq.X(d), lambda bits: bits[0] * 3 + bits[1] * bits[2]]
    observables = table_of(terms)
    bits, every = np.array(list(np.ndindex(2, 2, 2, 2)), dtype=np.uint8), np.arange(3)
    seen_given_true = cirq.kron(*(np.array([[1 - e0, e0], [e1, 1 - e1]]) for e0, e1 in errors))
    corrected = Readout(observables, errors).values(bits, every)
    np.testing.assert_allclose(
        seen_given_true @ corrected, Readout(observables).values(bits, every), atol=1e-12
    )
    with pytest.raises(ValueError, match=r"q\(0\).*cannot be corrected"):
        Readout(observables, errors + 0.5)
