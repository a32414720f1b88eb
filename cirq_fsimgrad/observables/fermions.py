"""OpenFermion's operators as observables. OpenFermion is used only if the user has imported it."""

from __future__ import annotations

import collections
import math
import sys
from collections.abc import Mapping
from typing import Any

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.observables.matrices import PauliKey

_PAULIS = {"X": cirq.X, "Y": cirq.Y, "Z": cirq.Z}

_WORKING_EXPONENT = 20
"""OpenFermion drops coefficients below 1e-8, so the largest is scaled to about 2**20 first."""


def is_openfermion_operator(observable: object) -> bool:
    """Whether it is a `QubitOperator`, a `FermionOperator` or an `InteractionOperator`."""
    module = sys.modules.get("openfermion")
    return module is not None and isinstance(
        observable, module.QubitOperator | module.FermionOperator | module.InteractionOperator
    )


def own_terms(operator: Any) -> dict[Any, Any]:
    """The operator's coefficients, keyed by products as OpenFermion writes them."""
    if hasattr(operator, "terms"):
        return dict(operator.terms)
    terms: dict[Any, Any] = {(): operator.constant}
    for actions, tensor in operator.n_body_tensors.items():
        for modes in np.argwhere(tensor).tolist() if actions else ():
            terms[tuple(zip(modes, actions, strict=True))] = tensor[tuple(modes)]
    return terms


def openfermion_terms(operator: Any, qubits: tuple[cirq.Qid, ...]) -> list[tuple[PauliKey, Any]]:
    """Pauli strings, by Jordan-Wigner where it is needed. Index i stands for qubits[i]."""
    terms = own_terms(operator)
    highest = max((index for product in terms for index, _ in product), default=-1)
    if highest >= len(qubits):
        raise ValueError(
            f"The {type(operator).__name__} acts on index {highest}, but the circuit has only "
            f"{len(qubits)} qubits, and index i is its i-th sorted qubit. Add cirq.I on each idle "
            "qubit to the circuit."
        )
    if not isinstance(operator, sys.modules["openfermion"].QubitOperator):
        terms = _jordan_wigner(terms)
    return [
        (frozenset((qubits[index], _PAULIS[letter]) for index, letter in product), coefficient)
        for product, coefficient in terms.items()
    ]


def _jordan_wigner(terms: Mapping[Any, Any]) -> dict[Any, Any]:
    """Transforms together the terms that share a symbolic factor, and those that have none."""
    by_factor: dict[Any, dict[Any, complex]] = collections.defaultdict(dict)
    for product, coefficient in terms.items():
        if isinstance(coefficient, sympy.Expr) and coefficient.free_symbols:
            by_factor[coefficient][product] = 1
        else:
            by_factor[1][product] = complex(coefficient)
    openfermion = sys.modules["openfermion"]
    total: dict[Any, Any] = collections.defaultdict(int)
    for factor, numbers in by_factor.items():
        if not np.isfinite(list(numbers.values())).all():
            raise ValueError("An observable's coefficients must be finite, but one is not.")
        scale = 2.0 ** (_WORKING_EXPONENT - math.frexp(max(map(abs, numbers.values())))[1])
        scaled = openfermion.FermionOperator()
        scaled.terms = {product: scale * number for product, number in numbers.items()}
        for product, number in openfermion.jordan_wigner(scaled).terms.items():
            total[product] += factor * (number / scale)
    return total
