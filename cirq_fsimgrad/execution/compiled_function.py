"""A compiled circuit as a function of an array, with no dict of names on the way in or out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cirq
import numpy as np
import sympy

from cirq_fsimgrad.execution.compiled_run import Compiler
from cirq_fsimgrad.observables.parsing import is_single
from cirq_fsimgrad.progress import Progress


class CompiledFunction:
    """Takes values for `names`. The other symbols have fixed `numbers` or `formulas`."""

    def __init__(
        self,
        compiler: Compiler,
        names: Sequence[str],
        numbers: Mapping[str, float],
        formulas: Mapping[str, sympy.Expr],
    ) -> None:
        self._compiler, self._formulas, self._count = compiler, formulas, len(names)
        self._columns, self._numbers = (*names, *numbers), np.array([*numbers.values()])

    def __call__(
        self,
        circuit: cirq.AbstractCircuit,
        observable: Any,
        x: np.ndarray,
        wanted: np.ndarray | None,
        weights: Any,
        progress: Progress,
    ) -> tuple[Any, np.ndarray] | None:
        """The values and derivatives, or None if the call must go to `GradientSampler.gradient`.

        With `weights`, the derivatives are those of Σ weights·values, from one pass back.
        """
        count, compiler = self._count, self._compiler
        if x.ndim not in (1, 2) or x.shape[-1] != count or x.dtype.kind not in "fiu" or not x.size:
            return None
        points = np.empty((x.size // count, len(self._columns)))
        chosen = np.zeros(len(self._columns), bool)
        points[:, :count], points[:, count:] = x, self._numbers
        chosen[:count] = True if wanted is None else wanted
        if not np.isfinite(points).all():
            return None
        single = is_single(observable)
        observable = observable if single else list(observable)
        circuit = compiler.memo.substituted(circuit, self._formulas)
        found = compiler.at(circuit, observable, self._columns, self._formulas, points, chosen)
        if found is None:
            return None
        (compiled, angles), sums = found, 1 if single else len(observable)
        pass_weights = None
        if weights is not None:
            pass_weights = np.empty((len(points), 1, sums))
            pass_weights.reshape(x.shape[:-1] + (() if single else (sums,)))[...] = weights
        elif wanted is not None and not wanted.any():
            pass_weights = np.empty((1, 0, sums))
        given = compiled.points(angles, pass_weights)
        simulated = compiled.simulation.gradients(given, compiler.backend.workers, progress)
        values, slopes = compiled.outputs(angles, given, *simulated)
        slopes = slopes[:, :, :count]
        if slopes.shape[1] and (single or weights is not None):
            slopes = slopes[:, 0]
        values = values[:, 0] if single else values
        if x.ndim == 2:
            return values, slopes
        return values.item() if single else values[0], slopes[0]
