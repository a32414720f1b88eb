"""Keeps old pickles readable. A pickle names the module that held its class when it was made."""

import importlib
import sys

_NEW_PATHS = {
    "cirq_fsimgrad.gates.exponential": "cirq_fsimgrad.models.exponential",
    "cirq_fsimgrad.gates.shift_rule": "cirq_fsimgrad.models.shift_rule",
    "cirq_fsimgrad.planning.mitigation.options": "cirq_fsimgrad.transforms.mitigation",
    "cirq_fsimgrad.planning.result": "cirq_fsimgrad.execution.result",
    "cirq_fsimgrad.planning.second_order.result": "cirq_fsimgrad.execution.second_order_result",
    "cirq_fsimgrad.planning.sharing.summary": "cirq_fsimgrad.derivatives.sharing_summary",
}


def register() -> None:
    """Makes each old path import the module that now holds its classes."""
    for old, new in _NEW_PATHS.items():
        sys.modules[old] = importlib.import_module(new)
