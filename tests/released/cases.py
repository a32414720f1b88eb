"""The calls whose output release 0.1.0 stored in the folder of that name."""

import datetime
import inspect

import cirq
import numpy as np
import sympy

import cirq_fsimgrad as fg
from tests import reference

LINE = a, b, c = cirq.GridQubit.rect(1, 3, top=5, left=2)
s, t, u = sympy.symbols("s t u")
PARAMS = {"s": 0.37, "t": -0.81, "u": 0.55}
CIRCUIT = cirq.Circuit(
    cirq.H(a),
    cirq.ry(u + 0.5)(b),
    cirq.X(c) ** 0.3,
    fg.FSimGate(s, t)(a, b).with_tags("mine"),
    cirq.CircuitOperation(cirq.FrozenCircuit(cirq.CZ(b, c) ** (s * u), cirq.H(c))),
    cirq.wait(a, nanos=20),
)
ENERGY = reference.heisenberg([(a, b), (b, c)]) + 0.5 * cirq.Z(a) + 3

CALIBRATION = fg.FSimCalibration(
    {
        (a, b): fg.FSimAngles(1.55, 0.5, 0.01, -0.02, 0.03, theta_stderr=0.001),
        (b, c): fg.FSimAngles(1.6, 0.55),
    },
    gate="sycamore",
    source="a run, été",
    date=datetime.datetime(2026, 3, 4, 5, 6, tzinfo=datetime.UTC),
)

GATES = [
    fg.FSimGate(0.3, 2 * s),
    fg.MatchGate(xx=sympy.sin(s), yx=0.2, z2=-1),
    fg.CrossResonanceGate(t, 0.6, 0.3),
    fg.EvolutionGate(np.array([[1, 2j], [-2j, 0.5]]), u),
]

# Each is the options of `from_engine`, the observable, and the options of `gradient`.
ENGINE_GRADIENTS = {
    "budget": ({}, ENERGY, {"shots": 6000}),
    "precision": ({"gate": "cz"}, ENERGY, {"precision": 0.03}),
    "corrected": ({"calibration": CALIBRATION, "correct_readout": True}, ENERGY, {"shots": 5000}),
    "jacobian": ({}, [ENERGY, lambda bits: bits[0] != bits[2]], {"shots": 7000, "wrt": ["s"]}),
}


def engine_gradient(engine, name, journal):
    options, observable, call = ENGINE_GRADIENTS[name]
    sampler = fg.GradientSampler.from_engine(
        engine, "weber", journal=journal, progress=False, **options
    )
    return sampler.gradient(CIRCUIT, observable, PARAMS, **call)


def signatures():
    """Every public function, class and member, with its parameters' names, kinds and defaults."""

    def parameters(function):
        try:
            found = inspect.signature(function).parameters.values() if callable(function) else ()
        except ValueError:
            return []
        return [[p.name, p.kind.name, repr(p.default)] for p in found]

    table = {}
    for name in fg.__all__:
        item = getattr(fg, name)
        table[name] = parameters(item) if item is not fg.GradientPlan else []
        for owner in item.__mro__ if inspect.isclass(item) else ():
            if owner.__module__.startswith("cirq_fsimgrad"):
                for member in [*vars(owner), *vars(owner).get("__annotations__", ())]:
                    if not member.startswith("_"):
                        table[f"{name}.{member}"] = parameters(getattr(item, member, None))
    return table
