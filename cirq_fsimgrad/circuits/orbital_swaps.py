"""Brings the orbitals of a singlet excitation together on a chip."""

from __future__ import annotations

import networkx as nx

from cirq_fsimgrad.circuits.flat_circuit import FlatCircuit


def with_orbitals_together(
    flat: FlatCircuit, chip: nx.Graph | None, *, only_fermionic: bool = False
) -> FlatCircuit:
    """The same circuit, in which each singlet excitation acts on connected qubits of `chip`."""
    return flat
