"""Each class of OpenFermion's operators, against OpenFermion's own matrix."""

import copy
import functools
import sys

import cirq
import numpy as np
import openfermion as of
import pytest
from openfermion.hamiltonians.richardson_gaudin import RichardsonGaudin

import cirq_fsimgrad as fg
from tests import reference
from tests.observables.test_kinds import CIRCUIT, HOPPING, INTERACTION, PARAMS, QUBITS, SPINS, u

RNG = np.random.default_rng(0)
HERMITIAN = of.random_hermitian_matrix(3, seed=2)
SYMMETRIC = of.random_hermitian_matrix(3, real=True, seed=3)
PAIRING = of.random_antisymmetric_matrix(3, seed=4)
MAJORANA = of.MajoranaOperator.from_dict({(): 0.2, (3,): 0.4, (0, 5): 0.7j, (0, 1, 2, 4): -0.3})
OPERATORS = [
    SPINS,
    HOPPING,
    INTERACTION,
    MAJORANA,
    of.IsingOperator("0.5 [Z0 Z2] - 0.3 [Z1] + 2 []"),
    of.QuadraticHamiltonian(HERMITIAN, PAIRING, constant=0.4, chemical_potential=0.9),
    of.DiagonalCoulombHamiltonian(HERMITIAN.copy(), SYMMETRIC.copy(), constant=-1.2),
    of.PolynomialTensor({(0, 1): HERMITIAN, (1,): HERMITIAN[0], (0,): HERMITIAN[0].conj()}),
    of.InteractionRDM(INTERACTION.one_body_tensor, INTERACTION.two_body_tensor),
    of.DOCIHamiltonian(0.3, RNG.normal(size=3), *RNG.normal(size=(2, 3, 3))),
    RichardsonGaudin(0.5, 3),
    of.LinearQubitOperator(SPINS),
]
each_operator = pytest.mark.parametrize("operator", OPERATORS, ids=lambda x: type(x).__name__)


def matrix_of(operator):
    if isinstance(operator, of.MajoranaOperator):
        operator = of.get_fermion_operator(operator)
    elif isinstance(operator, of.IsingOperator):
        operator = sum(of.QubitOperator(*term) for term in operator.terms.items())
    return of.get_sparse_operator(getattr(operator, "qubit_operator", operator), 3).toarray()


@functools.cache
def state_and_derivatives():
    def entries(params):
        return reference.final_density_matrix(CIRCUIT, params, QUBITS).ravel().view(float)

    return np.ascontiguousarray(reference.outputs(entries, PARAMS)).view(complex).reshape(-1, 8, 8)


def right(operator):
    """The value and the gradient."""
    return np.einsum("ij,kji->k", matrix_of(operator), state_and_derivatives()).real


def editable_parts(operator):
    """The dictionaries and arrays through which a user can change the operator in place."""
    if isinstance(operator, of.LinearQubitOperator):
        return [operator.qubit_operator.terms]
    if isinstance(operator, of.DOCIHamiltonian):
        return [operator.hc, operator.hr1, operator.hr2]
    if isinstance(operator, of.DiagonalCoulombHamiltonian):
        return [operator.one_body, operator.two_body]
    return [getattr(operator, "terms", None) or operator.n_body_tensors]


def scale(part, factor):
    for key in part if isinstance(part, dict) else [...]:
        part[key] *= factor


@each_operator
@pytest.mark.parametrize("shots", [None, 10**7])
def test_an_operator_alone(operator, shots):
    result = fg.GradientSampler(seed=1).gradient(CIRCUIT, operator, PARAMS, shots=shots)
    reference.assert_agrees(result, right(operator))


@pytest.mark.parametrize("shots", [None, 10**8])
def test_all_of_them_in_one_list(shots):
    result = fg.GradientSampler(seed=1).gradient(CIRCUIT, OPERATORS, PARAMS, shots=shots)
    reference.assert_agrees(result, np.transpose(list(map(right, OPERATORS))))


@each_operator
@pytest.mark.parametrize("listed", [False, True])
def test_a_change_in_place_is_noticed(operator, listed):
    sampler, operator = fg.GradientSampler(), copy.deepcopy(operator)
    observable = [operator] if listed else operator

    def check():
        value = sampler.gradient(CIRCUIT, observable, PARAMS).value
        assert np.squeeze(value) == pytest.approx(right(operator)[0])

    check()
    for part in editable_parts(operator):
        scale(part, 1.5)
        check()
    if hasattr(operator, "add_chemical_potential"):
        operator.add_chemical_potential(0.3)
        check()
    if getattr(operator, "constant", 0) and not hasattr(operator, "terms"):
        operator.constant += 1
        check()


@each_operator
def test_tiny_coefficients_are_kept(operator):
    tiny = copy.deepcopy(operator)
    for part in editable_parts(tiny):
        scale(part, 1e-12)
    if isinstance(tiny, of.DiagonalCoulombHamiltonian):
        tiny.constant *= 1e-12
    found = fg.GradientSampler().gradient(CIRCUIT, tiny, PARAMS).gradient
    assert [1e12 * found[name] for name in PARAMS] == pytest.approx(right(operator)[1:])


def test_a_symbolic_majorana_coefficient_is_differentiated():
    operator = of.MajoranaOperator.from_dict({(0, 5): 1j * u})
    result = fg.GradientSampler().gradient(CIRCUIT, operator, PARAMS | {"u": 0.5})
    assert result.gradient[u] == pytest.approx(right(of.MajoranaOperator((0, 5), 1j))[0])


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize(
    ("operator", "error", "message"),
    [
        (of.BosonOperator("0^ 0"), TypeError, "cannot map a BosonOperator to qubits"),
        (of.QuadOperator("q0 q0"), TypeError, "cannot map a QuadOperator to qubits"),
        (of.MajoranaOperator((0, 1)), ValueError, "not Hermitian: in this MajoranaOperator"),
        (of.IsingOperator("Z0", 1j), ValueError, "not Hermitian: in this IsingOperator"),
        (of.QuadraticHamiltonian(np.triu(HERMITIAN)), ValueError, "not Hermitian: in this Quadr"),
        (of.MajoranaOperator((6,)), ValueError, "index 3.*only 3 qubits"),
        (RichardsonGaudin(0.5, 4), ValueError, "index 3.*only 3 qubits"),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_refusal_names_the_operator(operator, error, message, listed):
    observable = [SPINS, operator] if listed else operator
    with pytest.raises(error, match=message):
        fg.GradientSampler().gradient(CIRCUIT, observable, PARAMS)


def test_a_list_of_observables_needs_no_openfermion(monkeypatch):
    monkeypatch.setitem(sys.modules, "openfermion", None)
    qubit = cirq.LineQubit(0)
    result = fg.GradientSampler().gradient(cirq.Circuit(cirq.rx(u)(qubit)), [cirq.Z(qubit)], {u: 1})
    assert result.value == pytest.approx([np.cos(1)])
