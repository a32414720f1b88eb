"""What a plan says of the circuits that it shares."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable


@dataclasses.dataclass(frozen=True)
class Sharing:
    """How a plan shifts several gates in one circuit.

    Attributes:
        circuits_saved: The further shifted circuits that `share_circuits=False` would take.
        side_by_side: Whether a circuit holds shifts that are each read from their own terms.
        layers: The symbols that are shifted in a whole layer of gates at once.
        uses_commutation: Whether it relies on gates that commute, which noise may spoil.
    """

    circuits_saved: int
    side_by_side: bool
    layers: tuple[str, ...]
    uses_commutation: bool

    def __str__(self) -> str:
        shown = ", ".join(self.layers) if len(self.layers) <= 4 else f"{len(self.layers)} symbols"
        ways = {"side by side": self.side_by_side, f"in whole layers of {shown}": self.layers}
        how = " and ".join(words for words, used in ways.items() if used)
        reliance = ", using commutation" * self.uses_commutation
        return f"{self.circuits_saved:,} circuits saved by shifts {how}{reliance}"


def combined(parts: Iterable[Sharing | None]) -> Sharing | None:
    """The sharing of several sets of circuits together, or None if none shares."""
    if not (found := [each for each in parts if each is not None]):
        return None
    return Sharing(
        sum(each.circuits_saved for each in found),
        any(each.side_by_side for each in found),
        tuple(sorted({name for each in found for name in each.layers})),
        any(each.uses_commutation for each in found),
    )
