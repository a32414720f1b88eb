"""What a call costs."""

from __future__ import annotations

import dataclasses


@dataclasses.dataclass(frozen=True)
class Cost:
    """What a gradient takes.

    Attributes:
        shifted_circuits: Distinct shifted circuits, not counting the unshifted one or the bases.
        shots: All shots, those for the value included; 0 in exact mode.
        jobs: Engine jobs, or batches given to a wrapped sampler; 0 on the built-in simulator.
        seconds: The estimated time on a Google processor, or None elsewhere.
    """

    shifted_circuits: int
    shots: int = 0
    jobs: int = 0
    seconds: float | None = None

    def __str__(self) -> str:
        counts = {"shifted circuit": self.shifted_circuits, "shot": self.shots, "job": self.jobs}
        parts = [f"{n:,} {what}{'s' * (n != 1)}" for what, n in counts.items() if n]
        if self.seconds is not None:
            parts.append(f"about {self.seconds:,.1f} s of processor time")
        return ", ".join(parts) or "no shifted circuits"
