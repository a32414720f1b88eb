"""Runs experiments on Google Quantum Engine. cirq_google is imported only on use."""

from cirq_fsimgrad.backends.engine.backend import EngineBackend
from cirq_fsimgrad.backends.engine.errors import (
    CircuitTooLongError,
    EngineInterrupt,
    EngineJobError,
)
from cirq_fsimgrad.backends.engine.journal import read_journal

__all__ = [
    "CircuitTooLongError",
    "EngineBackend",
    "EngineInterrupt",
    "EngineJobError",
    "read_journal",
]
