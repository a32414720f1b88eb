"""Users' own runs on a processor, such as sampling the circuit that they have just optimised."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import cirq
import duet
import sympy

from cirq_fsimgrad.circuits.flat_circuit import flatten
from cirq_fsimgrad.compiler import Target, compile_flat


class CompilingSampler(cirq.Sampler):
    """Sends a native circuit as it is. Any other is compiled, and takes a job for each point.

    Every circuit of a batch is checked and compiled before the first is sent.

    Args:
        sampler: Sends the jobs.
        target: What circuits are compiled for.
        check: Raises ValueError for native circuits without symbols that must not be sent.
    """

    def __init__(
        self,
        sampler: cirq.Sampler,
        target: Target,
        check: Callable[[Iterable[cirq.AbstractCircuit]], None],
    ) -> None:
        self._sampler, self._target, self._check = sampler, target, check

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        return duet.run(self.run_batch_async, [program], [params], repetitions)[0]

    async def run_batch_async(
        self,
        programs: Sequence[cirq.AbstractCircuit],
        params_list: Sequence[cirq.Sweepable] | None = None,
        repetitions: int | Sequence[int] = 1,
    ) -> Sequence[Sequence[cirq.Result]]:
        sweeps = [None] * len(programs) if params_list is None else params_list
        shots = (
            list(repetitions)
            if isinstance(repetitions, Iterable)
            else [repetitions] * len(programs)
        )
        if not len(programs) == len(sweeps) == len(shots):
            raise ValueError(
                f"There are {len(programs)} programs, but {len(sweeps)} entries in params_list and"
                f" {len(shots)} in repetitions. Give one of each for every program."
            )
        runs = [
            (program, sweep, int(count), self._circuit_for_each_point(program, sweep))
            for program, sweep, count in zip(programs, sweeps, shots, strict=True)
        ]
        for program, sweep, _, circuits in runs:
            self._check(_specimens(program, sweep) if circuits is None else circuits)
        return await duet.pstarmap_async(self._send, runs)

    async def _send(
        self,
        program: cirq.AbstractCircuit,
        sweep: cirq.Sweepable,
        repetitions: int,
        circuits: list[cirq.AbstractCircuit] | None,
    ) -> Sequence[cirq.Result]:
        if circuits is None:
            return await self._sampler.run_sweep_async(program, sweep, repetitions)
        results = await self._sampler.run_batch_async(circuits, repetitions=repetitions)
        return [
            cirq.ResultDict(params=point, records=result.records)
            for point, (result,) in zip(cirq.to_resolvers(sweep), results, strict=True)
        ]

    def _circuit_for_each_point(
        self, program: cirq.AbstractCircuit, sweep: cirq.Sweepable
    ) -> list[cirq.AbstractCircuit] | None:
        """Native circuits without symbols, or None if Engine can run the sweep itself."""
        points = list(cirq.to_resolvers(sweep))
        _require_values(program, points)
        native = all(map(self._device_accepts, program.all_operations()))
        if native and _serializes(program) and not any(map(_has_formulas, points)):
            return None
        circuits = [cirq.resolve_parameters(program, point) for point in points]
        if native and all(map(_serializes, circuits)):  # Engine only lacks a function, such as sin.
            return circuits
        return [compile_flat(flatten(circuit), self._target) for circuit in circuits]

    def _device_accepts(self, operation: cirq.Operation) -> bool:
        try:
            return self._target.accepts(operation)
        except (AttributeError, TypeError):
            # Cirq raises these when it compares a symbolic angle with a native gate's.
            if cirq.is_parameterized(operation):
                return False
            raise


def _specimens(
    program: cirq.AbstractCircuit, sweep: cirq.Sweepable
) -> Iterator[cirq.AbstractCircuit]:
    """The circuit at its first point; or at all, if its duration may depend on the point."""
    varies = any(
        isinstance(op.gate, cirq.WaitGate | None) and cirq.is_parameterized(op)
        for op in program.all_operations()
    )
    for point in itertools.islice(cirq.to_resolvers(sweep), None if varies else 1):
        yield cirq.resolve_parameters(program, point)


def _serializes(circuit: cirq.AbstractCircuit) -> bool:
    """A device accepts any gate that equals a native one, but the serialiser goes by type."""
    import cirq_google

    try:
        cirq_google.CIRCUIT_SERIALIZER.serialize(circuit)
    except ValueError:
        return False
    return True


def _has_formulas(point: cirq.ParamResolver) -> bool:
    return any(isinstance(value, str | sympy.Basic) for value in point.param_dict.values())


def _require_values(program: cirq.AbstractCircuit, points: list[cirq.ParamResolver]) -> None:
    names = cirq.parameter_names(program)
    for point in points:
        if missing := sorted(names - set(map(str, point.param_dict))):
            raise ValueError(
                f"No value for {', '.join(map(repr, missing))}. Give each symbol of the circuit a"
                " value at every point."
            )
