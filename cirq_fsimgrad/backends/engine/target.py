"""Settles which native gate a processor is to use, and whether its errors are compensated."""

from __future__ import annotations

from typing import Any

from cirq_fsimgrad import compiler
from cirq_fsimgrad.backends.engine.processor import Processor
from cirq_fsimgrad.calibration import FSimCalibration, calibrated_gates
from cirq_fsimgrad.calibration.fsim_calibration import check_calibration

_FALLBACK_ORDER = ("cz", "sqrt_iswap", "sycamore")


def choose_target(
    processor: Processor,
    gate: str | None,
    calibration: FSimCalibration | None,
    compensate: bool | None,
) -> tuple[compiler.Target, list[Any]]:
    """The compiler's target, and the part of it that tells one piece of work from another."""
    if compensate not in (None, True, False):
        raise TypeError(f"compensate must be True, False or None, got {compensate!r}.")
    if calibration is not None:
        check_calibration(calibration)
        if gate not in (None, calibration.gate):
            raise ValueError(
                f"The calibration is of {calibration.gate}, but gate={gate!r}. "
                "Leave gate out, or pass a calibration of that gate."
            )
        gate = calibration.gate
    if gate is None:
        gate = _default_gate(processor)
    target = compiler.Target(gate, processor.device, None)  # Refuses a gate that the device lacks.
    if compensate is None:
        compensate = calibration is not None and compiler.COMPENSATE_BY_DEFAULT[gate]
    if not compensate:
        return target, [gate, None]
    if calibration is not None:
        angles: Any = [
            [str(a), str(b), x.theta, x.phi, x.zeta, x.chi, x.gamma]
            for (a, b), x in calibration.items()
        ]
    else:
        # The work stays the same if the processor is recalibrated before a rerun.
        calibration, angles = _own_calibration(processor, gate), "the processor's"
    return compiler.Target(gate, processor.device, calibration), [gate, angles]


def _default_gate(processor: Processor) -> str:
    """A gate with measured angles; failing that, one with any metric; failing that, any."""
    metrics = processor.calibration
    preferred: list[str] = []
    if metrics is not None:
        preferred += calibrated_gates(metrics)
        preferred += [g for g in _FALLBACK_ORDER if any(f"_{g}_gate_" in name for name in metrics)]
    offered = compiler.device_gates(processor.device)
    for gate in (*preferred, *_FALLBACK_ORDER, *offered):
        if gate in offered:
            return gate
    raise ValueError(
        f"{processor.name} offers none of the gates {_FALLBACK_ORDER}. "
        "Choose another processor or device configuration."
    )


def _own_calibration(processor: Processor, gate: str) -> FSimCalibration:
    if processor.calibration is None:
        raise ValueError(
            f"compensate=True needs a calibration, and {processor.name} has none. "
            "Pass calibration=, for example from fit_fsim, or leave compensate off."
        )
    if processor.remote:  # That of the chosen configuration, which need not be the default one.
        return FSimCalibration.from_google(processor.calibration, gate)
    return FSimCalibration.from_processor(processor.sampler.processor, gate)
