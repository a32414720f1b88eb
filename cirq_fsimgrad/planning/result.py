"""What a gradient came to, and what it cost."""

from __future__ import annotations

import dataclasses
import html
from typing import Any

import numpy as np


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


@dataclasses.dataclass(frozen=True, eq=False)
class GradientResult:
    """An expectation value and its gradient.

    Each number is a float, or for a list of observables an array with an entry for each.

    Attributes:
        value: The expectation value.
        value_stderr: Its standard error; 0 in exact mode.
        gradient: The derivative by each symbol, keyed by name in the order of `params`.
        stderr: The standard error of each derivative.
        cost: What was spent.
        method: "adjoint", "lcu", or the methods that built the shift rules.
        notes: Anything that turned out otherwise than was asked for.
    """

    value: Any
    value_stderr: Any
    gradient: dict[str, Any]
    stderr: dict[str, Any]
    cost: Cost
    method: str
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        ]
        return "\n".join([*lines, *self._footer()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>"
            for row in self._rows()
        )
        return f"<table>{body}</table><p>{'<br>'.join(map(html.escape, self._footer()))}</p>"

    def _rows(self) -> list[list[str]]:
        entries = [("value", self.value, self.value_stderr)]
        entries += [(f"d/d {name}", g, self.stderr[name]) for name, g in self.gradient.items()]
        rows = [
            [name, *map(self._cell, np.atleast_1d(means), np.atleast_1d(errors))]
            for name, means, errors in entries
        ]
        if np.ndim(self.value):
            rows.insert(0, ["", *(f"observable {o}" for o in range(len(self.value)))])
        return rows

    def _cell(self, mean: float, error: float) -> str:
        if not error:
            return f"{mean:+.9f}" if 1e-4 <= abs(mean) < 1e6 or not mean else f"{mean:+.5e}"
        decimals = max(0, 1 - int(np.floor(np.log10(error))))
        return f"{mean:+.{decimals}f} ± {error:.{decimals}f}"

    def _footer(self) -> list[str]:
        mode = "sampled" if self.cost.shots else "exact"
        return [f"{mode}, by {self.method}: {self.cost}", *self.notes]
