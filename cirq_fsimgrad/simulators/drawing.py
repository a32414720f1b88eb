"""Draws shots from the probabilities of a state's basis states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cirq_fsimgrad.derivatives.experiment import ENDLESS_SHOTS


def draw(
    probabilities: np.ndarray,
    bits: Sequence[int],
    shots: int,
    rng: np.random.Generator,
    states: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes seen, as the given bits of their index, and how often each was seen.

    The time is the lesser of the shots' and the state's. `probabilities` may be overwritten.
    If they are those of only some basis states, `states` has the index of each.
    """
    if shots == ENDLESS_SHOTS:
        counts = np.rint(shots * probabilities / probabilities.sum()).astype(np.int64)
        seen = np.flatnonzero(counts)
        counts = counts[seen]
    elif shots < len(probabilities):
        edges = np.cumsum(probabilities, out=probabilities)
        draws = np.sort(rng.random(shots)) * edges[-1]
        seen, counts = np.unique(np.searchsorted(edges[:-1], draws, "right"), return_counts=True)
    else:
        counts = rng.multinomial(shots, probabilities / probabilities.sum())
        seen = np.flatnonzero(counts)
        counts = counts[seen]
    seen = seen if states is None else states[seen]
    return (seen[:, None] >> np.array(bits) & 1).astype(np.uint8), counts
