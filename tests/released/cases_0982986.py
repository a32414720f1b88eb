"""The calls whose output commit 0982986 stored in the folder of that name.

None uses orbital bases, or `method="optimal"` on a wide gate: a journal of such work need not
replay where the linear algebra rounds differently.
"""

import cirq

import cirq_fsimgrad as fg
from tests import reference
from tests.released.cases import CALIBRATION, PARAMS, s, t, u
from tests.released.cases_9ca28c9 import (
    COUPLING,
    ENERGY,
    FIELDS,
    HALVES,
    HOPPING,
    LINE,
    PAIR,
    POINTS,
)

a, b, c, d = LINE  # On Weber and on Willow.
OWN = w, x, y, z, *_ = cirq.LineQubit.range(6)
ON_OWN = dict(zip(LINE, OWN, strict=False))

CHAIN = HOPPING.transform_qubits(ON_OWN)
CHAIN_ENERGY = reference.heisenberg([(w, x)]) + 0.7 * cirq.Z(x) * cirq.Z(y) + 0.4 * cirq.Z(w)

# A grid has no triangle, so these need swaps.
RING = cirq.Circuit(
    cirq.X(w), fg.FSimGate(s + 0.4, 0.2)(w, x), cirq.FSimGate(0.6, t)(x, y), cirq.ISWAP(y, w) ** u
)
RING_ENERGY = cirq.Z(w) + 0.6 * (cirq.X(x) * cirq.X(y) + cirq.Y(x) * cirq.Y(y))
ALL_PAIRS = cirq.Circuit(
    [cirq.ry(0.5 + 0.3 * k)(qubit) for k, qubit in enumerate(OWN[:4])],
    [cirq.CZ(*pair) for pair in ((w, x), (y, z), (w, y), (x, z), (w, z))],
    cirq.ZZ(x, y) ** s,
)
# Its last swap costs no gate.
SWAPPED = cirq.Circuit(
    cirq.ry(u)(w), cirq.H(x), cirq.SWAP(w, y), cirq.CZ(x, y) ** s, cirq.H(x), cirq.SWAP(w, x)
)
WIDE = cirq.Circuit(
    cirq.ry(u)(w),
    cirq.H.on_each(x, y),
    cirq.CCZ(w, y, x) ** s,
    cirq.PauliStringPhasor(cirq.X(w) * cirq.Y(x) * cirq.Z(y) * cirq.X(z), exponent_neg=t),
)

MERGEABLE = cirq.Circuit(
    cirq.ry(u)(a), cirq.rx(0.7)(b), cirq.ZZ(a, b) ** s, cirq.rz(t)(a), cirq.SWAP(b, a)
)
# Qubit a waits while the others work, so it gets echoes.
IDLING = cirq.Circuit(
    cirq.Moment(cirq.ry(u)(a), cirq.H(b), cirq.rx(0.4)(c)),
    cirq.Moment(fg.FSimGate(0.5, 0.3)(b, c)),
    cirq.Moment(cirq.CZ(b, c) ** s),
    cirq.Moment(cirq.CZ(a, b)),
)
LAYER = cirq.Circuit(
    cirq.H.on_each(LINE),
    cirq.Moment(cirq.ZZ(a, b) ** s, cirq.ZZ(c, d) ** s),
    cirq.ZZ(b, c) ** s,
    cirq.Moment(cirq.rx(t).on_each(LINE)),
)
CUT = cirq.Z(a) * cirq.Z(b) + cirq.Z(b) * cirq.Z(c) + cirq.Z(c) * cirq.Z(d)
REAL = cirq.Circuit(cirq.X(a), cirq.givens(s)(a, b), cirq.ry(u)(c), cirq.givens(t)(b, c))
REAL_ENERGY = cirq.X(a) * cirq.X(b) + 0.3 * cirq.Z(c)
TURN = cirq.Circuit(cirq.ry(u)(a), cirq.H(b), cirq.CZ(a, b) ** s)
TURN_ENERGY = cirq.X(a) + 0.45 * cirq.X(b)
TURN_PARAMS = {"s": 0.37, "u": 0.55}

SINGLE_AND_DOUBLE = ((0,), (1,), s), ((0, 0), (1, 1), t)


def _excited(qubits, excitations):
    """A circuit that excites the first orbital's pair of electrons, and an observable for it."""
    gates = [fg.singlet_excitation(qubits, *each) for each in excitations]
    energy = cirq.Z(qubits[0]) + 0.4 * cirq.Z(qubits[1]) * cirq.Z(qubits[-1])
    return cirq.Circuit(cirq.X.on_each(qubits[:2]), gates), energy


def _gradient(circuit, observable, params=PARAMS, **options):
    return lambda sampler, _: sampler.gradient(circuit, observable, params, **options)


def _hessian(circuit, observable, params=TURN_PARAMS, **options):
    return lambda sampler, _: sampler.hessian(circuit, observable, params, **options)


def _metric(circuit, params=TURN_PARAMS, **options):
    return lambda sampler, _: sampler.metric(circuit, params, **options)


def _descent(observable=TURN_ENERGY, **options):
    options = {"steps": 3, "progress": False} | options
    return lambda sampler, _: fg.minimize(sampler, TURN, observable, TURN_PARAMS, **options)


def _fit(sampler, journal):
    return fg.fit_fsim(
        sampler, [(a, b)], gate="sycamore", shots=5000, progress=False, journal=journal
    )


def _only(**techniques):
    return {"mitigation": fg.Mitigation(**techniques)}


AUTO, PLACE, MERGE = {"mitigation": "auto"}, {"place": True}, {"merge": True}
WILLOW = {"processor_id": "willow_pink"}

# Each is the options of `from_engine`, and what is asked of that sampler. Each has its own journal.
ENGINE_CALLS = {
    "placed": (PLACE, _gradient(CHAIN, CHAIN_ENERGY + 0.2 * cirq.Z(z), shots=2000)),
    "placed_ring": (PLACE | WILLOW, _gradient(RING, RING_ENERGY, shots=2000)),
    "placed_all_pairs": (PLACE, _gradient(ALL_PAIRS, cirq.X(x) + cirq.X(z), shots=1000)),
    "placed_own_swaps": (PLACE, _gradient(SWAPPED, cirq.Z(w) + 0.6 * cirq.X(y), shots=1000)),
    "placed_wide_gates": (PLACE | WILLOW, _gradient(WIDE, cirq.X(x) + cirq.Z(z), shots=1000)),
    "placed_batch": (PLACE | WILLOW, _gradient([CHAIN, RING], cirq.Z(w), wrt=["s"], shots=1000)),
    "placed_merged_mitigated": (
        PLACE | MERGE | AUTO | WILLOW,
        _gradient(RING, RING_ENERGY, wrt=["s", "u"], shots=8000),
    ),
    "placed_post_selected": (
        PLACE | WILLOW | _only(post_select=True),
        _gradient(RING, RING_ENERGY, wrt=["s"], shots=2000),
    ),
    "placed_timed": (PLACE | WILLOW, _gradient(CHAIN, CHAIN_ENERGY, wrt=["s"], seconds=2.2)),
    "merged": (MERGE, _gradient(MERGEABLE, COUPLING, shots=2000)),
    "mitigated_auto": (AUTO, _gradient(PAIR, COUPLING, shots=10_000)),
    "mitigated_three_scales": (
        WILLOW | _only(extrapolate=(1, 3, 5)),
        _gradient(TURN, TURN_ENERGY, TURN_PARAMS, shots=8000),
    ),
    "mitigated_post_selected": (
        _only(post_select=True, readout=True),
        _gradient(HOPPING, ENERGY, wrt=["s"], shots=4000),
    ),
    "mitigated_readout": (_only(readout=True), _gradient(PAIR, COUPLING, shots=3000)),
    "mitigated_echoes": (_only(echoes=True), _gradient(IDLING, COUPLING, shots=2000)),
    "mitigated_timed": (AUTO | WILLOW, _gradient(TURN, TURN_ENERGY, TURN_PARAMS, seconds=6)),
    "mitigated_precision": (
        AUTO | WILLOW,
        _gradient(TURN, TURN_ENERGY, TURN_PARAMS, precision=0.06),
    ),
    "timed": ({}, _gradient(PAIR, COUPLING, seconds=2.5)),
    "timed_bell_bases": (WILLOW, _gradient(HOPPING, ENERGY, seconds=3)),
    "timed_givens_bases": ({"gate": "sqrt_iswap"}, _gradient(HOPPING, ENERGY, seconds=3)),
    "timed_precision": (WILLOW, _gradient(HOPPING, ENERGY, seconds=9, precision=0.1)),
    "timed_pilot": (WILLOW, _gradient(TURN, cirq.X(a), TURN_PARAMS, seconds=30, precision=0.006)),
    "timed_and_counted": ({}, _gradient(PAIR, COUPLING, seconds=5, shots=2000)),
    "precision": ({}, _gradient(PAIR, COUPLING, precision=0.02)),
    "shared_side_by_side": ({}, _gradient(HALVES, FIELDS, shots=2000)),
    "shared_layers": (WILLOW, _gradient(LAYER, CUT, shots=2000)),
    "not_shared": ({"share_circuits": False}, _gradient(HALVES, FIELDS, shots=2000)),
    "batch_of_points": ({}, _gradient(PAIR, [COUPLING, cirq.Z(a)], POINTS, shots=3000)),
    "batch_of_states": (WILLOW, _gradient(PAIR, COUPLING, initial_state=[1, 2], shots=2000)),
    "symbolic_coefficient": (
        WILLOW,
        _gradient(TURN, cirq.PauliString(cirq.X(a), coefficient=t) + cirq.Z(a), shots=1000),
    ),
    "compensated_where_it_pays": ({"compensate": "auto"}, _gradient(HOPPING, ENERGY, shots=2000)),
    "compensated_cz": (WILLOW | {"compensate": "auto"}, _gradient(IDLING, COUPLING, shots=1000)),
    "compensated": ({"calibration": CALIBRATION}, _gradient(PAIR, COUPLING, shots=2000)),
    "corrected_readout": ({"correct_readout": True}, _gradient(PAIR, COUPLING, shots=2000)),
    "singlet": (WILLOW, _gradient(*_excited(LINE, SINGLE_AND_DOUBLE), shots=2000)),
    "singlet_real": (
        WILLOW,
        _gradient(*_excited(LINE, SINGLE_AND_DOUBLE), assume_real=True, shots=2000),
    ),
    "singlet_placed": (PLACE | WILLOW, _gradient(*_excited(OWN, [((0,), (2,), s)]), shots=1000)),
    "real": ({}, _gradient(REAL, REAL_ENERGY, assume_real=True, shots=2000)),
    "hessian": ({}, _hessian(TURN, TURN_ENERGY, shots=3000)),
    "hessian_timed": (WILLOW, _hessian(TURN, TURN_ENERGY, seconds=3)),
    "hessian_placed": (PLACE | WILLOW, _hessian(RING, cirq.Z(w), PARAMS, wrt=["s"], shots=1000)),
    "metric": ({}, _metric(TURN, shots=3000)),
    "metric_timed": (WILLOW, _metric(TURN, seconds=6)),
    "metric_blocks": (WILLOW, _metric(PAIR, PARAMS, block_diagonal=True, shots=2000)),
    "minimize": (WILLOW, _descent(shots=4000)),
    "minimize_timed": (WILLOW, _descent(seconds=12)),
    "minimize_mitigated": (
        AUTO | WILLOW,
        _descent(observable=TURN_ENERGY + cirq.Z(a), optimizer="natural_gradient", shots=40_000),
    ),
    "fit": ({}, _fit),
}

# This one ran on the loopback server, where its second job failed.
UNFINISHED = (PLACE | {"max_concurrent_jobs": 1}, _gradient(RING, RING_ENERGY, shots=6000))


def processor_of(case):
    return case[0].get("processor_id", "weber")


def engine_call(engine, case, journal):
    options, call = case
    options = options | {"processor_id": processor_of(case), "progress": False, "seed": 1}
    return call(fg.GradientSampler.from_engine(engine, journal=journal, **options), journal)


def exact_results():
    sampler = fg.GradientSampler(progress=False)
    return {
        "gradient": sampler.gradient(HOPPING, ENERGY, PARAMS),
        "jacobian": sampler.gradient(PAIR, [COUPLING, cirq.Z(a)], PARAMS),
        "batch": sampler.gradient(PAIR, COUPLING, POINTS),
        "hessian": sampler.hessian(PAIR, COUPLING, PARAMS),
        "hessians": sampler.hessian(PAIR, [COUPLING, cirq.Z(a)], POINTS),
        "metric": sampler.metric(PAIR, PARAMS),
    }


def torch_layer(weights):
    return fg.torch_module(fg.GradientSampler(), PAIR, COUPLING, ["u"], weights)
