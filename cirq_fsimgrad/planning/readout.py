"""The value of each term in each shot, corrected for readout errors if they are given.

The correction inverts each qubit's 2×2 confusion matrix shot by shot, so the spread that it adds
is in the sample variance.
"""

from __future__ import annotations

import numpy as np

from cirq_fsimgrad.planning.observables import BitFunction, Observables


class Readout:
    """Reads terms from bits.

    Args:
        observables: The terms.
        errors: One row a measured qubit: the chances that 0 reads as 1, and that 1 reads as 0.
    """

    def __init__(self, observables: Observables, errors: np.ndarray | None = None) -> None:
        self._observables = observables
        self._support = (observables.letters != 0).T.astype(float)
        self._log_sizes: np.ndarray | None = None
        self._tables: dict[int, np.ndarray] = {}
        if errors is None:
            return
        for qubit, (e0, e1) in zip(observables.qubits, errors, strict=True):
            if not (e0 >= 0 and e1 >= 0 and e0 + e1 < 1):
                raise ValueError(
                    f"The readout errors of {qubit}, {e0} and {e1}, cannot be corrected. "
                    "Use another qubit, or leave correct_readout off."
                )
        # inverses[q, seen, true]; an unbiased Z is positive for a 0 seen and negative for a 1.
        confusions = [[[1 - e0, e0], [e1, 1 - e1]] for e0, e1 in errors]
        inverses = np.linalg.inv(np.reshape(confusions, (-1, 2, 2)))
        self._log_sizes = np.log(np.abs(inverses @ [1, -1]))
        self._tables = {t: _corrected(f, inverses) for t, f in observables.functions.items()}

    def values(self, bits: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """One row an outcome, one column a term."""
        support = self._support[:, terms]
        values = 1 - 2 * (bits @ support % 2)
        if self._log_sizes is not None:
            values *= np.exp(np.where(bits, *self._log_sizes.T[::-1]) @ support)
        for term, function in self._observables.functions.items():
            for column in np.flatnonzero(terms == term):
                own = bits[:, function.columns]
                table = self._tables.get(term)
                values[:, column] = function(own) if table is None else table[tuple(own.T)]
                if self._observables.ancilla:
                    values[:, column] *= 1 - 2.0 * bits[:, -1]
        return values


def _corrected(function: BitFunction, inverses: np.ndarray) -> np.ndarray:
    table = function.table
    for axis, column in enumerate(function.columns):
        table = np.moveaxis(np.tensordot(inverses[column], table, (1, axis)), 0, axis)
    return table
