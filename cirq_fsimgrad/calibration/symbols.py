"""Starting values for the symbols in a circuit's fSim gates."""

import collections
import math
import statistics
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.by_name import ByName
from cirq_fsimgrad.calibration.angles import ANGLES, FSimAngles, wrap, written_like
from cirq_fsimgrad.calibration.pairs import listing, pair_name
from cirq_fsimgrad.models.screening import screen


class _Use(NamedTuple):
    """One angle of one gate, which is slope·symbol + offset."""

    qubits: tuple[cirq.Qid, ...]
    angle: str
    slope: float
    offset: float


def symbol_values(
    circuit: cirq.AbstractCircuit,
    lookup: Callable[..., FSimAngles],
    ideal: FSimAngles,
    shared: str,
) -> dict[str, float]:
    """Returns values that give each symbolic fSim gate the angles that `lookup(pair)` returns."""
    if shared not in ("error", "mean"):
        raise ValueError(f"shared must be 'error' or 'mean', got {shared!r}.")
    screen(circuit)
    uses: dict[str, list[_Use]] = collections.defaultdict(list)
    for name, use in _uses(circuit):
        uses[name].append(use)
    # Pairs that share a symbol must have their gates in one form. φ is the same in every form.
    rewritten: dict[tuple[cirq.Qid, ...], FSimAngles] = {}
    for sharing in uses.values():
        pairs = [use.qubits for use in sharing if use.angle != "phi"]
        if len(set(map(frozenset, pairs))) > 1:
            plainest = min(pairs, key=lambda pair: abs(wrap(lookup(pair).theta - ideal.theta)))
            model = rewritten.setdefault(plainest, lookup(plainest))
            for pair in pairs:
                rewritten.setdefault(pair, written_like(lookup(pair), model))
    values = {}
    for name, sharing in uses.items():
        wanted = {}
        for qubits, angle, slope, offset in sharing:
            value = (getattr(rewritten.get(qubits) or lookup(qubits), angle) - offset) / slope
            wanted[f"{value:.6g} on {pair_name(sorted(qubits))}"] = value, math.tau / abs(slope)
        gathered = _gather(wanted.values())
        if shared == "error" and max(gathered) - min(gathered) > 1e-12:
            raise ValueError(
                f"The symbol {name} would need several values: {listing(wanted)}. Give each pair"
                " its own symbols, or pass shared='mean'."
            )
        values[name] = statistics.fmean(gathered)
    return ByName(values)


def _gather(values: Collection[tuple[float, float]]) -> list[float]:
    """Moves each of the (value, period) by whole periods, so that they lie close together."""
    tries = [
        [value - period * round((value - centre) / period) for value, period in values]
        for centre, _ in values
    ]
    return min(tries, key=lambda moved: round(float(np.var(moved)), 9))


def _uses(circuit: cirq.AbstractCircuit) -> Iterator[tuple[str, _Use]]:
    """Yields each symbolic angle of a gate that has θ and φ, after its symbol's name."""
    for op in circuit.all_operations():
        bare = op.without_classical_controls().untagged
        if isinstance(bare, cirq.CircuitOperation):
            yield from _uses(bare.mapped_circuit())
        elif len(op.qubits) == 2 and hasattr(bare.gate, "theta") and hasattr(bare.gate, "phi"):
            for angle in ANGLES:
                expression = getattr(bare.gate, angle, None)
                if isinstance(expression, sympy.Expr) and expression.free_symbols:
                    name, slope, offset = _linear(expression)
                    yield name, _Use(op.qubits, angle, slope, offset)


def _linear(expression: sympy.Expr) -> tuple[str, float, float]:
    """Returns the symbol's name, the slope and the offset."""
    symbol, *others = expression.free_symbols
    slope = expression.diff(symbol)
    if others or slope.free_symbols or slope == 0:
        raise ValueError(
            f"A starting value needs an angle that is linear in one symbol, got {expression}."
            " Resolve the other symbols first, or set this one from cal[a, b] yourself."
        )
    return symbol.name, float(slope), float(expression.subs(symbol, 0))
