"""What `mitigation="auto"` adds to extrapolation, readout correction and echoes, by the budget.

It goes by prices alone, and so chooses the same on a virtual processor as on a real one.
benchmarks/drift.py shows what the twirls gain on a drifting chip, and what they cost without drift.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from cirq_fsimgrad.budget.rounds import Rounds
from cirq_fsimgrad.circuits.variants import TWIRLS_A_GROUP
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.diagnostics import Diagnostic
from cirq_fsimgrad.execution.replay import is_optimising
from cirq_fsimgrad.transforms.mitigation import Mitigation

_PLENTY_OF_SHOTS = 1_500_000
"""With this many shots a circuit, the bias that a third scale removes outweighs its shot noise."""

_FOR_TWIRLS, _FOR_ROUNDS = 1.5, 0.6
"""The shares by which loading the first twirls, and loading them with rounds, may lengthen a call.
With too few shots for the first, shot noise is about as large as a typical chip's drift."""

_OF_SECONDS, _OF_A_STEP = 0.25, 0.05
"""The share of the time for shots that loading may take under `seconds=`, and in an optimiser's
step. A bias in a gradient raises the minimum only in second order, so a step gains little."""

_ROUNDS = 4, 2, 1
"""The numbers of interleaved rounds to choose from, each with one group of twirls."""

_NOT_TWIRLED = "Not twirled, so the error bars leave out drift and crosstalk."

BEGUN_WITHOUT_TWIRLS = Diagnostic(
    f"{_NOT_TWIRLED} The journal has jobs of this call without twirls, and those are used."
)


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
    counts, note = _rounds_afforded(rounds) if budget.sampled else ([1], "")
    return [*_twirled(by_scales, counts), *by_scales], (Diagnostic(_NOT_TWIRLED + note),)


def at_other_prices(options: Sequence[Mitigation]) -> list[Mitigation]:
    """Lists what `auto_options` left out of these, and might take after a recalibration."""
    by_scales = [each for each in options if not each.twirls]
    return [each for each in _twirled(by_scales, _ROUNDS) if each not in options]


def _twirled(by_scales: Sequence[Mitigation], counts: Sequence[int]) -> list[Mitigation]:
    return [
        dataclasses.replace(each, twirls=TWIRLS_A_GROUP, rounds=count)
        for each in by_scales
        for count in counts
    ]


def _rounds_afforded(rounds: Rounds[Any]) -> tuple[list[int], str]:
    """Lists the numbers of twirled rounds that a call can load, and says when it can load one."""
    wanted, seconds = rounds.all_at_once(), rounds.budget.seconds or math.inf
    price, is_step = rounds.pricer.price(wanted), is_optimising()
    whole = min(price.least + price.shot * int(wanted.shots.sum()), seconds)
    spare = _OF_A_STEP * (whole - price.least) if is_step else _OF_SECONDS * (seconds - price.least)

    def loading(count: int) -> float:
        return (count * TWIRLS_A_GROUP - 1) * price.least

    counts = [
        count
        for count in _ROUNDS
        if loading(count) <= min(spare, whole * (_FOR_ROUNDS if count > 1 else _FOR_TWIRLS))
    ]
    least_shots = _rounded_up((loading(1) / _FOR_TWIRLS - price.least) / price.shot)
    fit = rounds.caps.fit.seconds or 0
    least_seconds = _rounded_up(fit + price.least + loading(1) / _OF_SECONDS)
    note = (
        f' "auto" twirls this call from about shots={least_shots:_} or seconds={least_seconds:_},'
        " if the sampler's caps allow."
    )
    return counts, "" if is_step else note


def _rounded_up(number: float) -> int:
    """Rounds up to two digits."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return unit * math.ceil(number / unit)
