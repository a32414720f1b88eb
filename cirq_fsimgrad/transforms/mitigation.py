"""The user's choice of techniques, and the words for what they did."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.derivatives.abilities import Abilities

DECAY, READOUT_ERROR, SHARE_KEPT = "decay", "readout error", "share kept"
"""The keys of the facts that the techniques report."""

_PLENTY_OF_SHOTS = 1_500_000
"""With this many shots a circuit, the bias that a third scale removes outweighs its shot noise."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mitigation:
    """Techniques that bring a noisy processor's gradient closer to the noiseless one.

    `mitigation="auto"` is `Mitigation(extrapolate=True, readout=True)`, and on a processor
    also echoes, and compensation for whatever gate angles are known. With millions of shots a
    circuit, it adds the scale 5.

    Attributes:
        extrapolate: Run each circuit again with its noise amplified, and extrapolate to no noise.
            True is the scales (1, 3). Any odd scales that start with 1 may be given.
        readout: Measure each qubit's readout errors in the same run, and undo them.
        post_select: Keep only the shots that have the circuit's particle number.
        echoes: Add spin echoes to idle qubits. This needs a processor.
    """

    extrapolate: bool | Sequence[int] = False
    readout: bool = False
    post_select: bool = False
    echoes: bool = False

    def __post_init__(self) -> None:
        for name in ("readout", "post_select", "echoes"):
            choice = getattr(self, name)
            if not (isinstance(choice, numbers.Integral | np.bool_) and choice in (True, False)):
                raise TypeError(f"{name} must be True or False, but is {choice!r}.")
            object.__setattr__(self, name, bool(choice))
        if isinstance(self.extrapolate, bool | np.bool_):
            object.__setattr__(self, "extrapolate", bool(self.extrapolate))
            return
        scales = tuple(self.extrapolate) if isinstance(self.extrapolate, Iterable) else ()
        odd = all(isinstance(scale, numbers.Integral) and scale % 2 for scale in scales)
        if not (odd and len(scales) > 1 and scales[0] == 1 and list(scales) == sorted({*scales})):
            raise ValueError(
                "extrapolate must be True, False, or two or more odd, rising integers that start "
                f"with 1, such as (1, 3, 5), but is {self.extrapolate!r}."
            )
        object.__setattr__(self, "extrapolate", tuple(map(int, scales)))


def scales_of(mitigation: Mitigation) -> tuple[int, ...]:
    """The factors by which the noise is amplified."""
    if isinstance(mitigation.extrapolate, bool):
        return (1, 3) if mitigation.extrapolate else (1,)
    return tuple(mitigation.extrapolate)


def is_auto(mitigation: object) -> bool:
    """Checks the `mitigation` option, and tells whether it leaves the choice to us."""
    if isinstance(mitigation, Mitigation | None):
        return False
    if not (isinstance(mitigation, str) and mitigation == "auto"):
        error = ValueError if isinstance(mitigation, str) else TypeError
        raise error(f"mitigation must be 'auto', a Mitigation or None, but is {mitigation!r}.")
    return True


def chosen_techniques(
    mitigation: Mitigation | str | None, abilities: Abilities
) -> Mitigation | None:
    """What the `mitigation` option means on a back end."""
    if is_auto(mitigation):
        return Mitigation(extrapolate=True, readout=True, echoes=abilities.is_processor)
    assert isinstance(mitigation, Mitigation | None)
    if mitigation is not None and mitigation.echoes and not abilities.is_processor:
        raise ValueError(
            f"Echoes are added to circuits that are compiled for a processor, but {abilities.name} "
            "is not one. Use GradientSampler.from_engine, or cirq.add_dynamical_decoupling."
        )
    return mitigation


def affords_third_scale(budget: Budget, circuits: int) -> bool:
    """Whether a call with this many shifted circuits at two scales is more accurate at three."""
    if budget.precision is not None or budget.seconds is not None:  # Its shots are not known yet.
        return False
    return budget.shots is None or budget.shots >= _PLENTY_OF_SHOTS * max(circuits, 2)


def compensation_note(abilities: Abilities) -> str:
    """Folding amplifies a coherent error poorly, so the user should know whether any is left."""
    if abilities.compensated and abilities.weighs_compensation:
        return (
            "Compiled for each pair's measured gate wherever that is possible, since extrapolation "
            "removes the noise of the added gates, and not a coherent error."
        )
    if abilities.compensated:
        return "Compiled for each pair's measured gate."
    return (
        "Compiled for the ideal gate, so errors in its angles remain and may exceed the error "
        "bars. Measure them with fit_fsim, and pass calibration=."
    )


def describe(mitigation: Mitigation, facts: Sequence[Mapping[str, float]]) -> str:
    """What was done, given the facts of each entry of a batch."""

    def spread(key: str, form: str, words: str) -> str:
        found = [each[key] for each in facts if key in each]
        ends = dict.fromkeys(format(end(found), form) for end in (min, max) if found)
        return f" ({words.format(' to '.join(ends))})" if found else ""

    scales = ", ".join(f"×{scale}" for scale in scales_of(mitigation))
    decay = spread(DECAY, ".0%", "{} of the signal is left at ×1")
    techniques = {
        f"extrapolation from noise {scales}{decay}": mitigation.extrapolate,
        f"measured readout errors{spread(READOUT_ERROR, '.1%', 'the largest is {}')}": (
            mitigation.readout
        ),
        f"post-selection{spread(SHARE_KEPT, '.0%', '{} of shots kept')}": mitigation.post_select,
        "echoes": mitigation.echoes,
    }
    done = [words for words, chosen in techniques.items() if chosen]
    caveat = "" if mitigation.extrapolate else " The error bars cover shot noise only."
    return f"Mitigated by {'; '.join(done) or 'no technique'}.{caveat}"
