"""Compilation to a processor's native gates, with one structure for a circuit and its shifts."""

from cirq_fsimgrad.compiler.dropped_tags import dropped_tags
from cirq_fsimgrad.compiler.resolved_circuits import compile_flat, compile_to_native
from cirq_fsimgrad.compiler.routing.chip import chip_of
from cirq_fsimgrad.compiler.routing.placer import Placer
from cirq_fsimgrad.compiler.target import Target, device_gates
from cirq_fsimgrad.compiler.template import Template, diagnostics_of, templates_of

__all__ = [
    "Placer",
    "Target",
    "Template",
    "chip_of",
    "compile_flat",
    "compile_to_native",
    "device_gates",
    "diagnostics_of",
    "dropped_tags",
    "templates_of",
]
