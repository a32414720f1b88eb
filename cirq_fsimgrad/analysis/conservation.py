"""The old path of `particle_number`, until post-selection imports it from its new one."""

from cirq_fsimgrad.analysis.particle_numbers import particle_number

__all__ = ["particle_number"]
