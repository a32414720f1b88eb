"""What every transform is, and the choices from which it tells whether it applies."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from cirq_fsimgrad.derivatives.expansion import Expansion
from cirq_fsimgrad.derivatives.method import ShiftNeeds
from cirq_fsimgrad.derivatives.problem import Problem
from cirq_fsimgrad.transforms.mitigation import Mitigation

if TYPE_CHECKING:
    from cirq_fsimgrad.transforms.bases import BasisChoice

Facts = Sequence[Mapping[str, float]]
"""For each entry of a batch, the numbers that its estimator reported, by name."""


@dataclasses.dataclass(frozen=True, eq=False)
class Choices:
    """What decides the transforms of one call.

    Attributes:
        share_circuits: The sampler's option.
        mitigation: The techniques, with "auto" resolved; or None.
        bases: The pipeline's choice, if the observable is not to be read in the plain bases.
        correct_readout: The sampler's option.
    """

    share_circuits: bool = True
    mitigation: Mitigation | None = None
    bases: BasisChoice | None = None
    correct_readout: bool = False

    def __post_init__(self) -> None:
        if self.share_circuits not in (True, False):
            raise TypeError(
                f"share_circuits must be True or False, but is {self.share_circuits!r}."
            )

    @property
    def techniques(self) -> Mitigation:
        """`mitigation`, with every technique off if there is none."""
        return self.mitigation or Mitigation()


@dataclasses.dataclass(frozen=True, eq=False)
class Transform(abc.ABC):
    """A technique that takes the expansion of any derivative, and returns another.

    The new one has the same outputs. Once `unmitigated` is set, its readings must stay the first,
    in their order.
    """

    needs: ClassVar[ShiftNeeds] = ShiftNeeds.NOTHING
    """What must hold of the shifts when it is chosen."""

    choices: Choices

    @abc.abstractmethod
    def is_chosen(self) -> bool:
        """Tells whether the choices ask for it."""

    def prepare(self, problem: Problem) -> Problem:
        """Refuses a problem that it cannot serve, or changes the terms, before any expansion."""
        return problem

    def apply(self, expansion: Expansion, problem: Problem) -> Expansion:
        """Returns the expansion with this technique's circuits and estimator."""
        return expansion

    def summary(self, facts: Facts) -> str | None:
        """Names what it did to mitigate errors, as the result's notes list it."""
        return None


def fact_range(facts: Facts, key: str, form: str, words: str) -> str:
    """Puts a fact's range over a batch into `words`, in brackets; empty if none has it."""
    found = [each[key] for each in facts if key in each]
    ends = dict.fromkeys(format(end(found), form) for end in (min, max) if found)
    return f" ({words.format(' to '.join(ends))})" if found else ""
