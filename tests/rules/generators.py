"""The paper's generators, generators with a given spectrum, and checks by the definition."""

import cirq
import numpy as np
import openfermion as of
import scipy.linalg
from hypothesis import strategies as st
from scipy.stats import ortho_group, unitary_group

ONE = np.eye(2)
X, Y, Z = (cirq.unitary(pauli) for pauli in (cirq.X, cirq.Y, cirq.Z))
THETA = (np.kron(X, X) + np.kron(Y, Y)) / 2
PHI = np.diag([0.0, 0, 0, 1])
GIVENS = (np.kron(Y, X) - np.kron(X, Y)) / 2
CROSS_RESONANCE = np.kron(X, ONE) - 0.6 * np.kron(Z, X) + 0.3 * np.kron(ONE, X)
_U = scipy.linalg.expm(np.tri(8, k=-1) - np.tri(8, k=-1).T)
THREE_QUBIT = _U.T @ cirq.kron(Z, ONE, ONE) @ _U + cirq.kron(ONE, Z, ONE)
KINDS = {
    "ia": ((0,), (1,)),
    "iiaa": ((0, 0), (1, 1)),
    "iiab": ((0, 0), (1, 2)),
    "ijaa": ((0, 1), (2, 2)),
    "ijab": ((0, 1), (2, 3)),
}


def excitation(occupied, virtual, qubits):
    """T, as a sparse matrix from OpenFermion."""
    a = of.FermionOperator("")
    for i, p in zip(occupied, virtual, strict=True):
        a *= sum(of.FermionOperator(f"{2 * p + spin}^ {2 * i + spin}") for spin in (0, 1))
    if len(occupied) == 2 and len({*occupied, *virtual}) == 2:
        a /= 2
    return of.get_sparse_operator(a - of.hermitian_conjugated(a), qubits)


def singlet(kind):
    occupied, virtual = KINDS[kind]
    return 1j * excitation(occupied, virtual, 2 * max(virtual) + 2).toarray()


def with_spectrum(values, seed=0):
    """A dense Hermitian matrix with these eigenvalues."""
    basis = unitary_group.rvs(len(values), random_state=seed)
    matrix = (basis * np.asarray(values, dtype=float)) @ basis.conj().T
    return (matrix + matrix.conj().T) / 2


def imaginary_with_spectrum(values, seed=0):
    """A dense imaginary Hermitian matrix with the eigenvalues ±values."""
    basis = ortho_group.rvs(2 * len(values), random_state=seed)
    matrix = basis @ np.kron(np.diag(values), Y) @ basis.T
    return (matrix + matrix.conj().T) / 2


@st.composite
def spectra(draw, sizes=(2, 4, 8)):
    """Eigenvalues whose gaps are zero, anywhere from 1e-14 to 1e-3, whole, or ordinary."""
    gap = st.one_of(
        st.just(0.0),
        st.floats(-14, -3).map(lambda exponent: 10**exponent),
        st.sampled_from([1.0, 2.0]),
        st.floats(0.01, 3),
    )
    size = draw(st.sampled_from(sizes))
    return np.cumsum(draw(st.lists(gap, min_size=size, max_size=size)))


def centred(omega):
    return omega - omega[0, 0] * np.eye(len(omega))


def width(omega):
    return np.ptp(np.linalg.eigvalsh(centred(omega)))


def assert_exact(omega, rule, real=False, tolerance=1e-10):
    """Σ c·SρS† = -i[Ω, ρ]: as superoperators up to four qubits, and on a dense ρ beyond."""
    omega, size = centred(omega), len(omega)
    identity = np.eye(size)
    terms = list(zip(rule.coefficients, rule.shifts, strict=True))
    for _, shift in terms:
        np.testing.assert_allclose(shift @ shift.conj().T, identity, rtol=0, atol=1e-12)
    if size <= 16:
        error = 1j * (np.kron(omega, identity) - np.kron(identity, omega.T))
        error += sum(c * np.kron(shift, shift.conj()) for c, shift in terms)
    else:
        rho = np.random.default_rng(1).uniform(-1, 1, (size, size))
        error = 1j * (omega @ rho - rho @ omega)
        error += sum(c * shift @ rho @ shift.conj().T for c, shift in terms)
    assert np.abs(error.real if real else error).max() <= tolerance * width(omega)


def assert_optimal(omega, rule, circuits, real=False):
    """Exact, of norm equal to the width, and of at most so many circuits."""
    assert_exact(omega, rule, real)
    assert abs(rule.norm - width(omega)) <= 1e-10 * width(omega)
    assert len(rule) <= circuits
