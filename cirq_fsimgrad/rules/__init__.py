"""Builds shift rules: the coefficients and shift unitaries for a Hermitian generator."""

from cirq_fsimgrad.rules.build import METHODS, UnitaryRule, build_rule
from cirq_fsimgrad.rules.check import check_rule
from cirq_fsimgrad.rules.decomposition import CSADecomposition, csa_decomposition
from cirq_fsimgrad.rules.lcu import lcu_terms
from cirq_fsimgrad.rules.matrices import MAX_QUBITS, as_hermitian, eigh_blocks

__all__ = [
    "MAX_QUBITS",
    "METHODS",
    "CSADecomposition",
    "UnitaryRule",
    "as_hermitian",
    "build_rule",
    "check_rule",
    "csa_decomposition",
    "eigh_blocks",
    "lcu_terms",
]
