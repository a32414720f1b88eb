"""Users' observables, as one table of terms."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cirq
import numpy as np

from cirq_fsimgrad.checks import real_number
from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit

Observable = cirq.PauliString | cirq.PauliSum | Callable[[np.ndarray], float]

LETTERS = "IXYZ"
X, Y, Z = 1, 2, 3

_TABLE_QUBITS = 22
"""A function is tabulated on at most this many bits."""


@dataclasses.dataclass(frozen=True, eq=False)
class BitFunction:
    """A user's function of one bitstring.

    Attributes:
        function: The function.
        columns: Where each of its bits is among the measured qubits.
        inverted: Which of its bits the user's measurements invert.
    """

    function: Callable[[np.ndarray], Any]
    columns: tuple[int, ...]
    inverted: np.ndarray

    def __call__(self, bits: np.ndarray) -> np.ndarray:
        """The value for each row of `bits`, whose columns are the function's own."""
        rows = bits.astype(int) ^ self.inverted
        return np.array([self._value(row) for row in rows])

    @functools.cached_property
    def table(self) -> np.ndarray:
        """The value for every bitstring, with one axis a bit."""
        if (width := len(self.columns)) > _TABLE_QUBITS:
            raise ValueError(
                f"Exact mode and readout correction tabulate a function of bitstrings, which is "
                f"limited to {_TABLE_QUBITS} bits, but this one has {width}. Measure fewer qubits, "
                "write it as a PauliSum, or sample it without correction."
            )
        values = [self._value(np.array(bits) ^ self.inverted) for bits in np.ndindex((2,) * width)]
        return np.reshape(values, (2,) * width)

    @functools.cached_property
    def variance(self) -> float:
        """A first guess at the variance, from random bitstrings; never zero."""
        bits = np.random.default_rng(0).integers(2, size=(32, len(self.columns)))
        return float(self(bits).var()) or 1.0

    def _value(self, bits: np.ndarray) -> float:
        try:
            value = self.function(bits)
        except Exception as error:
            error.add_note(
                "An observable function is called with one bitstring, a 1-D array with a 0 or 1 "
                f"for each measured qubit, and returns a number. It failed on {bits}."
            )
            raise
        value = bool(value) if isinstance(value, np.bool_) else value
        return real_number(value, "The value of the observable function for one bitstring")


@dataclasses.dataclass(frozen=True, eq=False)
class Observables:
    """Observable o is constants[o] + Σ_t weights[t, o]·(term t).

    A term is a Pauli string, or a function of bits, whose letters are then Z.

    Attributes:
        qubits: The qubits that any term acts on.
        letters: One row a term, one column a qubit: an index into `LETTERS`.
        functions: The terms that are functions, by row.
        single: Whether the user gave one observable rather than a list.
        ancilla: Whether the last qubit is an ancilla, whose Z multiplies every term.
    """

    qubits: tuple[cirq.Qid, ...]
    letters: np.ndarray
    weights: np.ndarray
    constants: np.ndarray
    functions: dict[int, BitFunction]
    single: bool
    ancilla: bool = False

    def __len__(self) -> int:
        return len(self.constants)

    @functools.cached_property
    def term_variances(self) -> np.ndarray:
        """A guess, before any shot, at what each term adds to each observable's variance."""
        variances = self.weights**2
        for term, function in self.functions.items():
            variances[term] *= function.variance
        return variances

    def with_ancilla(self, ancilla: cirq.Qid) -> Observables:
        """The same observables, with every term multiplied by Z on `ancilla`."""
        letters = np.pad(self.letters, ((0, 0), (0, 1)), constant_values=Z)
        return dataclasses.replace(
            self, qubits=(*self.qubits, ancilla), letters=letters, ancilla=True
        )


def is_single(observable: object) -> bool:
    """Whether this is one observable rather than a list. Pauli strings and sums iterate too."""
    return isinstance(observable, cirq.PauliString | cirq.PauliSum) or not isinstance(
        observable, Iterable
    )


def read_observables(
    observable: Observable | Iterable[Observable], layout: FlatCircuit
) -> Observables:
    """Checks one observable or a list of them, and merges the terms that they share."""
    single = is_single(observable)
    items: Sequence[Any] = [observable] if single else list(observable)  # type: ignore[arg-type]
    if not items:
        raise ValueError("The list of observables is empty. Give at least one.")
    constants = np.zeros(len(items))
    terms: dict[frozenset[tuple[cirq.Qid, cirq.Pauli]], dict[int, float]] = {}
    functions = []
    for o, item in enumerate(items):
        if callable(item) and not isinstance(item, cirq.Gate):
            functions.append((o, item))
            continue
        for paulis, coefficient in _pauli_terms(item):
            if not paulis:
                constants[o] = coefficient
            elif coefficient:
                terms.setdefault(paulis, {})[o] = coefficient

    read, inverted = _bits_read(layout) if functions else ([], [])
    _refuse_confusion(layout)
    qubits = tuple(sorted({q for paulis in terms for q, _ in paulis}.union(read)))
    column = {q: i for i, q in enumerate(qubits)}
    code = {cirq.X: X, cirq.Y: Y, cirq.Z: Z}
    letters = np.zeros((len(terms) + len(functions), len(qubits)), dtype=np.int8)
    weights = np.zeros((len(letters), len(items)))
    for t, (paulis, coefficients) in enumerate(terms.items()):
        for qubit, pauli in paulis:
            letters[t, column[qubit]] = code[pauli]
        for o, coefficient in coefficients.items():
            weights[t, o] = coefficient
    by_row = {}
    for t, (o, function) in enumerate(functions, len(terms)):
        by_row[t] = BitFunction(function, tuple(column[q] for q in read), np.array(inverted, int))
        letters[t, list(by_row[t].columns)], weights[t, o] = Z, 1
    return Observables(qubits, letters, weights, constants, by_row, single)


def _pauli_terms(item: Any) -> list[tuple[frozenset[tuple[cirq.Qid, cirq.Pauli]], float]]:
    if isinstance(item, cirq.Operation) and isinstance(item.gate, cirq.IdentityGate):
        item = cirq.PauliString()
    if not isinstance(item, cirq.PauliString | cirq.PauliSum):
        raise TypeError(
            "An observable is a cirq.PauliString, a cirq.PauliSum or a function of a bitstring, "
            f"but got {item!r}. Write it on qubits, as in cirq.X(a) * cirq.Z(b)."
        )
    strings = [item] if isinstance(item, cirq.PauliString) else list(item)
    try:
        coefficients = np.array([complex(string.coefficient) for string in strings])
    except TypeError:
        raise ValueError(
            "An observable's coefficients must be numbers, but one is symbolic. Resolve it first."
        ) from None
    if not np.isfinite(coefficients).all():
        raise ValueError("An observable's coefficients must be finite, but one is NaN or infinite.")
    imaginary = np.abs(coefficients.imag)
    if imaginary.max(initial=0) > 1e-12 * np.abs(coefficients).max(initial=0):
        raise ValueError(
            f"The observable is not Hermitian: its term {strings[imaginary.argmax()]} has a "
            "complex coefficient. Pass its real and imaginary parts as a list of two observables."
        )
    return [
        (frozenset(s.items()), c) for s, c in zip(strings, coefficients.real.tolist(), strict=True)
    ]


def _bits_read(layout: FlatCircuit) -> tuple[list[cirq.Qid], list[bool]]:
    """The qubits of a function's bitstring: those measured, in order, or else all of them."""
    if not layout.qubits:
        raise ValueError("A function of bitstrings needs a circuit with at least one qubit.")
    if not layout.measurements:
        return list(layout.qubits), [False] * len(layout.qubits)
    qubits: list[cirq.Qid] = []
    inverted: list[bool] = []
    for operation in layout.measurements:
        if not isinstance(operation.gate, cirq.MeasurementGate):
            raise ValueError(
                f"A function of bitstrings cannot read {operation}. Use cirq.measure, or give "
                "the Pauli string as the observable."
            )
        qubits += operation.qubits
        inverted += operation.gate.full_invert_mask()
    return qubits, inverted


def _refuse_confusion(layout: FlatCircuit) -> None:
    for operation in layout.measurements:
        if isinstance(operation.gate, cirq.MeasurementGate) and operation.gate.confusion_map:
            raise ValueError(
                f"The confusion map of {operation} is not supported. Write the readout error as "
                "a channel before the measurement, such as cirq.bit_flip."
            )
