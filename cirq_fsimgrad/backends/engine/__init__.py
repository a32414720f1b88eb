"""Runs experiments on Google Quantum Engine. cirq_google is imported only on use."""

from cirq_fsimgrad.backends.engine.backend import EngineBackend
from cirq_fsimgrad.backends.engine.errors import EngineInterrupt, EngineJobError

__all__ = ["EngineBackend", "EngineInterrupt", "EngineJobError"]
