"""Users' own runs on a processor, such as sampling the circuit that they have just optimised."""

from __future__ import annotations

from collections.abc import Sequence

import cirq

from cirq_fsimgrad.compiler import Target, compile_to_native
from cirq_fsimgrad.models.generator_gate import GeneratorGate


class CompilingSampler(cirq.Sampler):
    """Sends a native circuit as it is. Any other is compiled, and takes a job for each point."""

    def __init__(self, sampler: cirq.Sampler, target: Target) -> None:
        self._sampler, self._target = sampler, target

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        target = self._target
        if all(map(self._is_native, program.all_operations())):
            return self._sampler.run_sweep(program, params, repetitions)
        points = list(cirq.to_resolvers(params))
        circuits = [
            compile_to_native(
                cirq.resolve_parameters(program, point),
                gate=target.gate,
                calibration=target.calibration,
                device=target.device,
            )
            for point in points
        ]
        results = self._sampler.run_batch(circuits, repetitions=int(repetitions))
        return [
            cirq.ResultDict(params=point, records=result.records)
            for point, (result,) in zip(points, results, strict=True)
        ]

    def _is_native(self, operation: cirq.Operation) -> bool:
        # A device accepts any gate that equals a native one, but the serialiser goes by type.
        foreign = isinstance(operation.gate, GeneratorGate | cirq.MatrixGate | cirq.PhasedFSimGate)
        return not foreign and self._target.accepts(operation)
