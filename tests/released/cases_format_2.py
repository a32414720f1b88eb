"""The calls in the frozen journal of format 2. Between them, they use every part of an identity."""

import cirq
import numpy as np
import sympy

import cirq_fsimgrad as fg
from tests.released import cases_0982986 as earlier
from tests.released.cases import PARAMS, s, t, u
from tests.released.cases_0982986 import TURN, TURN_ENERGY, TURN_PARAMS, WILLOW, a, b

_INNER = cirq.FrozenCircuit(cirq.CZ(a, b).with_tags("no_compile"), cirq.rx(sympy.sin(t))(b))
ASSORTED = cirq.Circuit(
    cirq.ry(u)(a).with_tags("mine"),
    cirq.H(b),
    cirq.CircuitOperation(_INNER, repetitions=2),
    fg.FSimGate(s, 0.3)(a, b),
    cirq.wait(a, nanos=50),
    cirq.measure(a, b, key="m", invert_mask=(True,)),
)
OBSERVABLES = [
    lambda bits: bits[0] + 0.5 * bits[1],
    cirq.ProjectorString({a: 1, b: 0}),
    np.diag([0.0, 1, 2, 4]),
    cirq.PauliString(cirq.Z(a), coefficient=t**2),
]
CALIBRATION = fg.FSimCalibration({(a, b): fg.FSimAngles(0.01, 3.1, zeta=0.02)}, gate="cz")


def _assorted(sampler, _):
    params = PARAMS | {"u": 2 * s}
    return sampler.gradient(ASSORTED, OBSERVABLES, params, initial_state=[1, 2], shots=2000)


def _curved(sampler, _):
    circuit = TURN + cirq.rx(s * u)(a)
    observable = cirq.PauliString(cirq.X(a), coefficient=u**2)
    return sampler.hessian(circuit, observable, TURN_PARAMS, shots=2000)


def _plain(sampler, _):
    return sampler.gradient(TURN, TURN_ENERGY, TURN_PARAMS, shots=1000)


_AGAIN = (
    "placed_merged_mitigated",
    "placed_post_selected",
    "placed_wide_gates",
    "timed_precision",
    "metric_blocks",
    "singlet_real",
    "minimize_timed",
)
_OPTIONS = {"method": "csa", "share_circuits": False, "correct_readout": True, "max_seconds": 9.5}

ENGINE_CALLS = {name: earlier.ENGINE_CALLS[name] for name in _AGAIN} | {
    "assorted": (WILLOW, _assorted),
    "curved": (WILLOW, _curved),
    "calibrated": (WILLOW | _OPTIONS | {"calibration": CALIBRATION}, _plain),
}
