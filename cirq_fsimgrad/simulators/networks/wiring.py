"""Lays out a light cone as a network of Pauli transfer matrices.

A density matrix ρ is held as the real numbers tr(Pρ), with a leg over I, X, Y, Z for each wire. A
gate or channel is then a real matrix, and an operator O is the vector tr(PO)/2ⁿ.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from cirq_fsimgrad.simulators.networks.contraction import Legs

_ZERO, _ONE = np.array([1.0, 0, 0, 1]), np.array([1.0, 0, 0, -1])
_IDENTITY = np.array([1.0, 0, 0, 0])


def gates_before(operands: Sequence[Sequence[int]], read: Iterable[int]) -> list[int]:
    """Returns the indices of the gates that can affect some wires, given each gate's wires."""
    reached, found = set(read), []
    for index in reversed(range(len(operands))):
        if not reached.isdisjoint(operands[index]):
            reached.update(operands[index])
            found.append(index)
    return found[::-1]


class Wiring:
    """The network for the mean of a product of operators, after gates that act on a basis state.

    Args:
        operands: The wires of each gate, in order, the most significant first.
        read: The wires of each operator. No two of them share a wire.
        ones: The wires that start as 1.

    Attributes:
        legs: Those of the gates, then of the operators, then of the vectors at the wires' ends.
        width: The number of wires.
    """

    def __init__(
        self,
        operands: Sequence[Sequence[int]],
        read: Sequence[Sequence[int]],
        ones: Iterable[int] = (),
    ) -> None:
        wires = dict.fromkeys(itertools.chain(*operands, *read))
        first = {wire: leg for leg, wire in enumerate(wires)}
        last, labels, legs = dict(first), itertools.count(len(first)), []
        for each in operands:
            inputs = [last[wire] for wire in each]
            last.update(zip(each, labels, strict=False))
            legs.append((*(last[wire] for wire in each), *inputs))
        legs += [tuple(last.pop(wire) for wire in each) for each in read]
        self.legs: Legs = (*legs, *((leg,) for leg in (*first.values(), *last.values())))
        self.width, ones = len(wires), set(ones)
        self._ends = [_ONE if wire in ones else _ZERO for wire in first] + [_IDENTITY] * len(last)

    def tensors(
        self, gates: Iterable[np.ndarray], operators: Iterable[np.ndarray]
    ) -> list[np.ndarray]:
        """Returns the tensors for a `Contraction`, in which gate i is tensor i.

        Args:
            gates: For each gate on k wires, its matrix of shape (..., 4**k, 4**k).
            operators: For each operator on k wires, its Pauli coefficients of shape (..., 4**k).
        """
        flat = (gate.reshape(*gate.shape[:-2], -1) for gate in gates)
        return [*flat, *operators, *self._ends]
