"""Compilation to a processor's native gates, with one structure for a circuit and its shifts."""

from cirq_fsimgrad.compiler.compiler import compile_flat, compile_to_native
from cirq_fsimgrad.compiler.routing.chip import chip_of
from cirq_fsimgrad.compiler.routing.placer import Placer
from cirq_fsimgrad.compiler.target import Target, device_gates
from cirq_fsimgrad.compiler.template import Template, templates_of

__all__ = [
    "Placer",
    "Target",
    "Template",
    "chip_of",
    "compile_flat",
    "compile_to_native",
    "device_gates",
    "templates_of",
]
