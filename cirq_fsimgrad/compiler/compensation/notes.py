"""Tells the user what compensate="auto" decided, and where it had no choice."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence

from cirq_fsimgrad.calibration.pairs import listing, pair_name
from cirq_fsimgrad.compiler.blocks import Block, Compensation
from cirq_fsimgrad.compiler.target import TUNABLE, Target
from cirq_fsimgrad.compiler.two_qubit.reach import MAX_USES


def summary(circuits: Iterable[Sequence[Block]]) -> str:
    """How many of the gates of these circuits took each way."""
    ways = [[block.compensation for block in own if block.is_entangling] for own in circuits]
    count = collections.Counter(way for own in ways for way in own)
    where = f" in {number} circuits" if (number := sum(map(bool, ways))) > 1 else ""
    words = (
        f"compensate='auto' compensated {count[Compensation.FULL]} of {count.total()} two-qubit "
        f"gates{where}, undid only the Z phases of {count[Compensation.Z_PHASES]}, and left "
        f"{count[Compensation.NONE]} plain."
    )
    if count[Compensation.FULL] < count.total():
        words += " Gates of the last two kinds keep their errors in θ and φ."
    return words


def cautions(blocks: Iterable[Block], target: Target) -> list[str]:
    """Where a gate could not be weighed, and what was done in place of that."""
    gates = [block for block in blocks if block.is_entangling]
    if target.error_rates is None or not gates:
        return []
    if target.gate == TUNABLE:
        return [
            "A calibration describes one fixed gate, so under compensate='auto' every tunable fSim "
            "gate runs plain. Leave compensate out, or choose another native gate."
        ]
    if target.calibration is None:
        return [
            f"compensate='auto' has no measured angles of the {target.gate} gate, so every gate "
            "runs plain. Measure them with fit_fsim, and pass calibration=."
        ]
    found = []
    if not target.error_rates.pairs:
        found.append(
            f"compensate='auto' has no error rates of the {target.gate} gate to weigh, so it "
            "compensates every gate that it can. Pass compensate=False to compensate none."
        )
    if unknown := [block for block in gates if block.qubits not in target.calibration]:
        found.append(
            f"The calibration has no angles for {_pairs(unknown)}, so gates there run plain. "
            "Avoid these pairs, or measure them with fit_fsim."
        )
    if beyond := [block for block in gates if block.is_out_of_reach]:
        found.append(
            f"{MAX_USES} uses of the measured gate cannot make some gates on {_pairs(beyond)}, so "
            "those run plain. Avoid these pairs."
        )
    return found


def _pairs(blocks: Iterable[Block]) -> str:
    return listing(map(pair_name, sorted({tuple(sorted(block.qubits)) for block in blocks})))
