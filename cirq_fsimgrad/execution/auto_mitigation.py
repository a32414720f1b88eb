"""What `mitigation="auto"` adds to extrapolation, readout correction and echoes, by the budget.

It goes by prices alone, and so chooses the same on a virtual processor as on a real one.
benchmarks/drift.py shows what the twirls gain on a drifting chip, and what they cost without drift.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from cirq_fsimgrad.budget.rounds import Rounds
from cirq_fsimgrad.circuits.variants import TWIRLS_A_GROUP
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.diagnostics import Diagnostic
from cirq_fsimgrad.transforms.mitigation import Mitigation

_PLENTY_OF_SHOTS = 1_500_000
"""With this many shots a circuit, the bias that a third scale removes outweighs its shot noise."""

_ADDED_TIME = 0.6
"""Loading twirls and rounds may add this share to the processor time of a call's shots."""

_TAKEN_TIME = 0.25
"""Under `seconds=`, it may take this share of the time for shots, which adds 15% to shot noise."""

_ROUNDS = 4, 2, 1
"""The numbers of interleaved rounds to choose from, each with one group of twirls."""


def auto_options(
    basic: Mitigation, rounds: Rounds[Any], abilities: Abilities
) -> tuple[list[Mitigation], tuple[Diagnostic, ...]]:
    """Lists the techniques that a call affords, from the most down to `basic`.

    Args:
        basic: Those that every call gets.
        rounds: The call with just those.
        abilities: The back end's.

    Returns:
        The list, and what to say if the call ends up without twirls.
    """
    budget, by_scales = rounds.budget, [basic]
    is_known = budget.precision is None and budget.seconds is None  # Else the shots are not, yet.
    plenty = _PLENTY_OF_SHOTS * max(rounds.batch.shifted_circuits, 2)
    if is_known and (budget.shots or math.inf) >= plenty:
        by_scales.insert(0, dataclasses.replace(basic, extrapolate=(1, 3, 5)))
    if not abilities.is_processor or not any(each.readings for each in rounds.batch.expansions):
        return by_scales, ()
    # Endless shots have no clock, so rounds would add nothing to them.
    copies, note = _copies_afforded(rounds) if budget.sampled else (TWIRLS_A_GROUP, "")
    twirled = [
        dataclasses.replace(each, twirls=TWIRLS_A_GROUP, rounds=count)
        for each in by_scales
        for count in _ROUNDS
        if count * TWIRLS_A_GROUP <= copies
    ]
    words = f"Not twirled, so the error bars leave out drift and crosstalk.{note}"
    return [*twirled, *by_scales], (Diagnostic(words),)


def _copies_afforded(rounds: Rounds[Any]) -> tuple[float, str]:
    """Counts how often a call can afford to load its circuits, and says when it can twirl."""
    wanted, seconds = rounds.all_at_once(), rounds.budget.seconds
    price = rounds.pricer.price(wanted)
    spare = _ADDED_TIME * (price.least + price.shot * int(wanted.shots.sum()))
    if seconds is not None:
        spare = min(spare, _TAKEN_TIME * (seconds - price.least))
    loading = (TWIRLS_A_GROUP - 1) * price.least
    least_shots = _rounded_up((loading / _ADDED_TIME - price.least) / price.shot)
    least_seconds = _rounded_up(price.least + loading / _TAKEN_TIME)
    note = (
        f' "auto" twirls this call from about shots={least_shots:_} or seconds={least_seconds:_},'
        " if the sampler's caps allow."
    )
    return 1 + spare / price.least, note


def _rounded_up(number: float) -> int:
    """Rounds up to two digits."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return unit * math.ceil(number / unit)
