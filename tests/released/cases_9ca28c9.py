"""The calls whose output commit 9ca28c9 stored in the folder of that name."""

import cirq

import cirq_fsimgrad as fg
from tests import reference
from tests.released.cases import PARAMS, s, t, u

LINE = a, b, c, d = cirq.GridQubit.rect(1, 4, top=5, left=2)

# Under seconds=, rotations of a pair read this energy in fewer bases.
HOPPING = cirq.Circuit(
    cirq.X(a), fg.FSimGate(s + 0.4, t)(a, b), cirq.rz(u)(b), cirq.FSimGate(0.6, 0.2)(b, c)
)
ENERGY = reference.heisenberg([(a, b)]) + 0.7 * cirq.Z(b) * cirq.Z(c) + 0.4 * cirq.Z(a) + 3

# The two halves never meet, so their shifts share circuits.
HALVES = cirq.Circuit(
    cirq.ry(u)(a),
    cirq.ry(0.9)(c),
    cirq.rx(0.4).on_each(b, d),
    cirq.ZZ(a, b) ** s,
    fg.FSimGate(t, 0.3)(c, d),
)
FIELDS = cirq.X(a) + 0.6 * cirq.Z(c) + 0.3 * cirq.X(d)

PAIR = cirq.Circuit(cirq.ry(u)(a), cirq.rx(0.7)(b), fg.FSimGate(s, t)(a, b))
COUPLING = cirq.X(a) * cirq.Z(b) + 0.45 * cirq.Z(b)

POINTS = [PARAMS, {"s": -0.2, "t": 0.64, "u": 1.3}]
MITIGATION = fg.Mitigation(extrapolate=True, readout=True, echoes=True)


def _descent(sampler):
    return fg.minimize(sampler, PAIR, COUPLING, PARAMS, seconds=16, steps=3, progress=False)


# Each is the options of `from_engine`, and what is asked of that sampler.
ENGINE_CALLS = {
    "auto": ({"mitigation": "auto"}, lambda x: x.gradient(HOPPING, ENERGY, PARAMS, shots=30_000)),
    "named": (
        {"mitigation": MITIGATION, "gate": "sqrt_iswap"},
        lambda x: x.gradient(PAIR, COUPLING, PARAMS, shots=12_000),
    ),
    "seconds": ({}, lambda x: x.gradient(HOPPING, ENERGY, POINTS[1], seconds=3)),
    "shared": ({}, lambda x: x.gradient(HALVES, FIELDS, PARAMS, shots=4000)),
    "batch": ({}, lambda x: x.gradient(PAIR, [COUPLING, cirq.Z(a)], POINTS, shots=6000)),
    "hessian": ({}, lambda x: x.hessian(PAIR, COUPLING, POINTS[1], shots=9000)),
    "minimize": ({}, _descent),
}


def engine_call(engine, name, journal):
    options, call = ENGINE_CALLS[name]
    return call(
        fg.GradientSampler.from_engine(engine, "weber", journal=journal, progress=False, **options)
    )
