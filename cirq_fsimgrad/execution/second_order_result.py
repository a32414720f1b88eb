"""The result of `hessian` and of `metric`."""

from __future__ import annotations

import dataclasses
import html
from typing import Any

import numpy as np

from cirq_fsimgrad.budget.cost import Cost

_PRINTED_SYMBOLS = 8
_PRINTED_MATRICES = 4


@dataclasses.dataclass(frozen=True, eq=False)
class SecondOrderResult:
    """A Hessian or a metric: a symmetric matrix over the symbols.

    Attributes:
        names: The symbol of each row and column, in the order of `params`.
        matrix: Of shape (P, P) for P symbols. It gains a first axis for a batch, and a last axis
            for a list of observables.
        stderr: The standard error of each entry; 0 in exact mode.
        cost: What was spent.
        method: "adjoint", or how the circuits were built.
        notes: How to read the result, and anything that turned out otherwise than was asked for.
        batched: Whether the first axis is that of a batch.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    stderr: np.ndarray
    cost: Cost
    method: str
    notes: tuple[str, ...] = ()
    batched: bool = False

    def __str__(self) -> str:
        lines = []
        for rows in self._tables():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for name, *cells in rows:
                lines.append("  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]))
        return "\n".join([*lines, *self._footer()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        def row(cells: list[str]) -> str:
            return "<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in cells) + "</tr>"

        tables = "".join(f"<table>{''.join(map(row, rows))}</table>" for rows in self._tables())
        return f"{tables}<p>{'<br>'.join(map(html.escape, self._footer()))}</p>"

    def _tables(self) -> list[list[list[str]]]:
        """The cells of each printed matrix, with its headings."""
        size, names = len(self.names), self.names[:_PRINTED_SYMBOLS]
        shape = len(self.matrix) if self.batched else 1, size, size, -1
        means, errors = self.matrix.reshape(shape), self.stderr.reshape(shape)
        listed = self.matrix.ndim > 2 + self.batched
        tables = []
        for entry, o in list(np.ndindex(len(means), means.shape[-1]))[:_PRINTED_MATRICES]:
            title = [f"entry {entry}"] * self.batched + [f"observable {o}"] * listed
            own = slice(len(names))
            rows = [
                [name, *map(_cell, means[entry, i, own, o], errors[entry, i, own, o])]
                for i, name in enumerate(names)
            ]
            tables.append([[", ".join(title), *names], *rows])
        return tables

    def _footer(self) -> list[str]:
        hidden = {
            "symbols": len(self.names) - _PRINTED_SYMBOLS,
            "matrices": self.matrix.size // len(self.names) ** 2 - _PRINTED_MATRICES,
        }
        more = [f"and {count:,} more of the {what}" for what, count in hidden.items() if count > 0]
        mode = "sampled" if self.cost.shots else "exact"
        return [*more, f"{mode}, by {self.method}: {self.cost}", *self.notes]


def _cell(mean: float, error: float) -> str:
    if not error:
        return f"{mean:+.6f}" if 1e-3 <= abs(mean) < 1e6 or not mean else f"{mean:+.2e}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{mean:+.{decimals}f} ± {error:.{decimals}f}"
