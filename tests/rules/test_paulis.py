"""Pauli expansions, against the matrices that Cirq builds."""

import cirq
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from cirq_fsimgrad.rules import paulis
from cirq_fsimgrad.rules.paulis import pauli_expansion


def string_matrix(letters):
    return cirq.unitary(cirq.DensePauliString(letters.tolist()))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.coo_array])
@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_the_terms_sum_to_any_matrix(form, qubits):
    real, imaginary = np.random.default_rng(qubits).normal(size=(2, 2**qubits, 2**qubits))
    for matrix in (real, real + 1j * imaginary):
        letters, coefficients = pauli_expansion(form(matrix))
        assert (letters.dtype, coefficients.dtype) == (np.int8, complex)
        assert letters.tolist() == sorted(letters.tolist())
        total = np.tensordot(coefficients, [string_matrix(row) for row in letters], 1)
        np.testing.assert_allclose(total, matrix, atol=1e-14)


def test_a_matrix_too_large_to_be_dense_gives_back_its_strings():
    rng = np.random.default_rng(0)
    letters = np.unique(rng.integers(4, size=(6, 17)), axis=0)
    coefficients = rng.normal(size=len(letters))
    factors = [scipy.sparse.csr_array(string_matrix(np.array([k]))) for k in range(4)]
    matrix = scipy.sparse.csr_array((2**17, 2**17))
    for row, coefficient in zip(letters, coefficients, strict=True):
        term = scipy.sparse.csr_array([[coefficient]])
        for letter in row:
            term = scipy.sparse.kron(term, factors[letter], format="csr")
        matrix = matrix + term
    found_letters, found_coefficients = pauli_expansion(matrix)
    np.testing.assert_array_equal(found_letters, letters)
    np.testing.assert_allclose(found_coefficients, coefficients, atol=1e-14)


def test_the_cutoff_is_relative_to_the_largest_term_of_any_mask():
    size = 2**18
    index = np.arange(size)
    flip_last = scipy.sparse.coo_array((np.ones(size), (index, index ^ 1)))
    for weight, terms in ((1e-15, 1), (1e-13, 2)):
        matrix = 1e-30 * (weight * scipy.sparse.eye_array(size) + flip_last)
        assert len(pauli_expansion(matrix)[1]) == terms


def test_zero_scalar_and_repeated_entries():
    letters, coefficients = pauli_expansion(np.zeros((4, 4)))
    assert (letters.shape, coefficients.shape) == ((0, 2), (0,))
    letters, coefficients = pauli_expansion([[3]])
    assert (letters.shape, coefficients.tolist()) == ((1, 0), [3])
    repeated = scipy.sparse.coo_array(([1, 1], ([0, 0], [0, 0])), shape=(2, 2))
    letters, coefficients = pauli_expansion(repeated)
    assert (letters.tolist(), coefficients.tolist()) == ([[0], [3]], [1, 1])


def test_a_matrix_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="finite"):
        pauli_expansion(np.diag([1, np.nan]))


def test_a_stack_has_the_coefficients_of_its_strings():
    x, z = np.random.default_rng(0).integers(64, size=(2, 5))
    matrices = paulis.pauli_matrices(x, z, 64)
    expected = [string_matrix(row) for row in paulis.pauli_letters(x, z, 6)]
    np.testing.assert_array_equal(matrices, expected)
    coefficients = paulis.pauli_coefficients(matrices)
    assert np.count_nonzero(coefficients) == 5
    np.testing.assert_array_equal(coefficients[np.arange(5), x, z], 1)


@pytest.mark.parametrize("radix", [2, 16, 256])
@pytest.mark.parametrize("size", [1, 4, 64, 2048])
def test_the_fast_transform_is_the_hadamard_matrix(size, radix):
    values = np.random.default_rng(size).normal(size=(3, size, 2)) @ [1, 1j]
    expected = values @ scipy.linalg.hadamard(size)
    np.testing.assert_allclose(paulis.walsh_transform(values, radix=radix), expected, atol=1e-11)


def test_a_radix_of_two_rounds_as_adding_one_qubit_at_a_time_does():
    values = np.random.default_rng(0).normal(size=(2, 2, 2, 2, 2))
    expected = values
    for axis in range(5):
        zero, one = np.split(expected, 2, axis)
        expected = np.concatenate([zero + one, zero - one], axis)
    np.testing.assert_array_equal(paulis.walsh_transform(values.ravel(), radix=2), expected.ravel())
