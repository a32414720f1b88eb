"""What a circuit is compiled for: a native gate, a device and a calibration."""

from __future__ import annotations

import dataclasses
import functools
import types
from collections.abc import Mapping, Sequence

import cirq

from cirq_fsimgrad.calibration import NATIVE_GATES, FSimCalibration, native_gate
from cirq_fsimgrad.calibration.fsim_calibration import check_calibration
from cirq_fsimgrad.compiler import tunable
from cirq_fsimgrad.compiler.reach import ReachablePolytope

TUNABLE = "fsim"
GATES = (*NATIVE_GATES, TUNABLE)

COMPENSATE_BY_DEFAULT: Mapping[str, bool] = types.MappingProxyType(
    {"sycamore": True, "sqrt_iswap": True, "cz": True, TUNABLE: False}
)
"""Whether compensating fSim circuits pays under full noise: see benchmarks/compensation.py."""


@dataclasses.dataclass(frozen=True, eq=False)
class Target:
    """The processor, as far as the compiler needs to know it.

    Attributes:
        gate: "sycamore", "sqrt_iswap", "cz", or "fsim" for fSim gates of any angles.
        device: Says which qubits exist and which pairs are coupled. Without one, all are.
        calibration: If given, circuits are compiled for each pair's measured gate.
    """

    gate: str
    device: cirq.Device | None = None
    calibration: FSimCalibration | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.gate, str) or self.gate not in GATES:
            error = ValueError if isinstance(self.gate, str) else TypeError
            raise error(f"gate must be one of the names {GATES}, got {self.gate!r}.")
        if not isinstance(self.device, cirq.Device | None):
            raise TypeError(
                "device must be a cirq.Device, such as engine.get_processor(name).get_device(),"
                f" got {self.device!r}."
            )
        if self.device is not None and not _offers(self.device, self.gate):
            raise ValueError(
                f"The device does not offer the gate {self.gate!r}. Choose among those that it"
                f" has: {device_gates(self.device)}."
            )
        if self.calibration is not None and check_calibration(self.calibration).gate != self.gate:
            raise ValueError(
                f"The calibration describes the gate {self.calibration.gate!r}, so it cannot"
                f" correct circuits compiled to {self.gate!r}. Pass gate={self.calibration.gate!r},"
                " or leave the calibration out."
            )

    def has_qubit(self, qubit: cirq.Qid) -> bool:
        """Whether the device has this qubit."""
        if self.device is not None and self.device.metadata is not None:
            return qubit in self.device.metadata.qubit_set
        return self.accepts(cirq.measure(qubit, key="m"))

    def couples(self, a: cirq.Qid, b: cirq.Qid) -> bool:
        """Whether the native gate can act on this pair."""
        if self.device is not None and self.device.metadata is not None:
            return self.device.metadata.nx_graph.has_edge(a, b)
        return self.device is None or self.accepts(_specimen(self.gate, a, b))

    def accepts(self, operation: cirq.Operation) -> bool:
        """Whether the device runs this operation as it is."""
        return self.device is None or _accepts(self.device, operation)

    def reach(self, a: cirq.Qid, b: cirq.Qid) -> ReachablePolytope:
        """The gate that the pair performs, with its qubits in this order."""
        if self.calibration is None:
            return ideal_reach(self.gate)
        if (a, b) not in self._measured:
            self._measured[a, b] = ReachablePolytope(cirq.unitary(self.calibration[a, b].to_gate()))
        return self._measured[a, b]

    @functools.cached_property
    def _measured(self) -> dict[tuple[cirq.Qid, cirq.Qid], ReachablePolytope]:
        return {}


def device_gates(device: cirq.Device) -> tuple[str, ...]:
    """The names of the two-qubit gates that a device offers."""
    return tuple(name for name in GATES if _offers(device, name))


@functools.cache
def ideal_reach(gate: str) -> ReachablePolytope:
    """What a native gate with no error can make."""
    return ReachablePolytope(cirq.unitary(native_gate(gate)))


def _offers(device: cirq.Device, gate: str) -> bool:
    pairs: list[Sequence[cirq.Qid]] = [cirq.GridQubit.rect(1, 2), cirq.LineQubit.range(2)]
    if device.metadata is not None:
        pairs = list(device.metadata.nx_graph.edges)[:1]
    return any(_accepts(device, _specimen(gate, a, b)) for a, b in pairs)


def _specimen(gate: str, a: cirq.Qid, b: cirq.Qid) -> cirq.Operation:
    if gate == TUNABLE:
        return tunable.operation((a, b), 0.3, 0.4)
    return native_gate(gate).on(a, b)


def _accepts(device: cirq.Device, operation: cirq.Operation) -> bool:
    try:
        device.validate_operation(operation)
    except ValueError:
        return False
    return True
