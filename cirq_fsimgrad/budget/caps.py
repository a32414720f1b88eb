"""The caps on what one call may cost."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from cirq_fsimgrad.budget.cost import Cost
from cirq_fsimgrad.checks import positive_number


class Cap(NamedTuple):
    """One cap: the field of `Cost` that it limits, and its size. It prints as the user wrote it."""

    quantity: str
    most: float

    def __str__(self) -> str:
        return f"max_{self.quantity}={self.most}"


@dataclasses.dataclass(frozen=True)
class Caps:
    """The most that one call may cost. The fields are named as in `Cost`."""

    shots: int | None = None
    jobs: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        for name, cap in vars(self).items():
            if cap is not None:
                positive_number(cap, f"max_{name}")

    def exceeded_by(self, cost: Cost) -> Cap | None:
        """Returns the first cap that `cost` is over."""
        for name, most in vars(self).items():
            if most is not None and (getattr(cost, name) or 0) > most:
                return Cap(name, most)
        return None

    def require(self, cost: Cost) -> None:
        """Refuses a cost that is over a cap."""
        if cap := self.exceeded_by(cost):
            raise ValueError(
                f"This call would take {cost}, which exceeds {cap}. Nothing was run. "
                "Ask for fewer shots or less precision, narrow wrt, or raise the cap."
            )
