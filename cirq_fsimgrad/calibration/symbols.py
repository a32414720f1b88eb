"""Starting values for the symbols in a circuit's fSim gates."""

import statistics
from collections.abc import Callable, Iterator

import cirq
import sympy

from cirq_fsimgrad.by_name import ByName
from cirq_fsimgrad.calibration.angles import ANGLES, FSimAngles
from cirq_fsimgrad.calibration.pairs import listing, pair_name


def _operations(circuit: cirq.AbstractCircuit) -> Iterator[cirq.Operation]:
    for op in circuit.all_operations():
        bare = op.without_classical_controls().untagged
        if isinstance(bare, cirq.CircuitOperation):
            yield from _operations(bare.mapped_circuit())
        else:
            yield bare


def _solve(expression: sympy.Expr, value: float) -> tuple[str, float]:
    symbol, *others = expression.free_symbols
    slope = expression.diff(symbol)
    if others or slope.free_symbols or slope == 0:
        raise ValueError(
            f"A starting value needs an angle that is linear in one symbol, got {expression}."
            " Resolve the other symbols first, or set this one from cal[a, b] yourself."
        )
    return symbol.name, float((value - expression.subs(symbol, 0)) / slope)


def symbol_values(
    circuit: cirq.AbstractCircuit, lookup: Callable[..., FSimAngles], shared: str
) -> dict[str, float]:
    """The values that give each symbolic fSim gate the angles that `lookup(pair)` returns."""
    if shared not in ("error", "mean"):
        raise ValueError(f"shared must be 'error' or 'mean', got {shared!r}.")
    wanted: dict[str, dict[str, float]] = {}
    for op in _operations(circuit):
        if len(op.qubits) != 2 or not (hasattr(op.gate, "theta") and hasattr(op.gate, "phi")):
            continue
        for angle in ANGLES:
            expression = getattr(op.gate, angle, None)
            if isinstance(expression, sympy.Expr) and expression.free_symbols:
                name, value = _solve(expression, getattr(lookup(op.qubits), angle))
                use = f"{value:.6g} on {pair_name(sorted(op.qubits))}"
                wanted.setdefault(name, {})[use] = value
    for name, uses in wanted.items():
        if shared == "error" and max(uses.values()) - min(uses.values()) > 1e-12:
            raise ValueError(
                f"The symbol {name} would need several values: {listing(uses)}. Give each pair its"
                " own symbols, or pass shared='mean'."
            )
    return ByName({name: statistics.fmean(uses.values()) for name, uses in wanted.items()})
