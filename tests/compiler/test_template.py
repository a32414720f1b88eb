import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from cirq_google.api import v2

from cirq_fsimgrad.compiler import Target, Template
from cirq_fsimgrad.compiler.two_qubit import synthesis
from cirq_fsimgrad.gates import CrossResonanceGate, EvolutionGate, FSimGate, MatchGate
from cirq_fsimgrad.observables.measurements import MEASUREMENT_KEY
from tests import reference
from tests.compiler.helpers import (
    GATES,
    LINE,
    a,
    assert_same_unitary,
    b,
    c,
    check_template,
    d,
    device,
    experiment_of,
    pairs_in,
    s,
    shape,
    t,
    tunable_device,
)

HERMITIAN = cirq.testing.random_density_matrix(4, random_state=0)

# Each gate, and the SYC, √iSWAP, CZ and tunable fSim gates that it takes.
FAMILIES = {
    "fsim": (FSimGate(s, t), (4, 3, 3, 1)),
    "fsim amplitude": (FSimGate(0.3 * t, 0.7 * t), (4, 3, 3, 1)),
    "fsim of large fixed phi": (cirq.FSimGate(t, 2.0), (3, 3, 3, 1)),
    "fsim of theta pi/2": (cirq.FSimGate(np.pi / 2, t), (3, 3, 3, 1)),
    "phased fsim": (cirq.PhasedFSimGate(s, t, 0.2, 0.3, t), (4, 3, 3, 1)),
    "match": (MatchGate(xx=s, yy=0.2, xy=t, z1=0.4), (4, 2, 2, 2)),
    "cross resonance": (CrossResonanceGate(t, s, 0.3), (2, 2, 2, 1)),
    "evolution": (EvolutionGate(HERMITIAN, t), (4, 3, 3, 2)),
    "iswap": (cirq.ISWAP**t, (4, 2, 2, 1)),
    "givens": (cirq.givens(t), (4, 2, 2, 1)),
    "swap": (cirq.SWAP**t, (4, 3, 3, 1)),
    "cz": (cirq.CZ**t, (2, 2, 2, 1)),
    "cnot": (cirq.CNOT**t, (2, 2, 2, 1)),
    "xx": (cirq.XX**t, (2, 2, 2, 1)),
    "controlled ry": (cirq.ry(t).controlled(), (2, 2, 2, 1)),
    "phased iswap": (cirq.PhasedISwapPowGate(phase_exponent=t, exponent=0.5), (4, 2, 2, 1)),
    "local": (MatchGate(z1=t, z2=0.3 * t), (0, 0, 0, 0)),
}


def single(gate, value_s, value_t, method="auto"):
    circuit = cirq.Circuit(cirq.Y(a) ** (s + t), gate(b, a))
    return experiment_of(circuit, {"s": value_s, "t": value_t}, method=method)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_and_its_shifts_in_every_native_gate(name):
    gate, counts = FAMILIES[name]
    experiment = single(gate, 0.37, -1.21)
    assert experiment.variants[-1].edits[0].step > 0
    targets = [*(Target(g, device("weber")) for g in GATES), Target("fsim", tunable_device())]
    assert tuple(check_template(experiment, target) for target in targets) == counts


@pytest.mark.parametrize("name", FAMILIES)
def test_the_structure_does_not_depend_on_the_angles(name):
    values = [(0.37, -1.21), (0, 0), (np.pi / 2, np.pi), (1, 1), (np.pi / 4, 0.5), (1e-9, -1e-9)]
    experiments = [single(FAMILIES[name][0], *pair) for pair in values]
    for gate in GATES:
        shapes = [shape(Template(e, Target(gate)).circuit(0, 0)) for e in experiments]
        assert all(other == shapes[0] for other in shapes)


@pytest.mark.parametrize("method", ["csa", "noncommuting", "projector", "polynomial", "optimal"])
@pytest.mark.parametrize("name", ["fsim", "match", "cross resonance"])
def test_every_method(name, method):
    gate = {
        "match": MatchGate(xx=t, yy=0.3 * t),
        "cross resonance": CrossResonanceGate(t, 0.6, 0.3),
    }
    experiment = single(gate.get(name, FSimGate(s, t)), np.pi / 2, np.pi, method)
    for native, most in zip(GATES, (4, 3, 3), strict=True):
        assert check_template(experiment, Target(native)) <= most


@pytest.fixture(scope="module")
def ansatz():
    """Shared symbols, one-qubit symbols, and gates that meet across blocks."""
    circuit = reference.scramble(LINE, 0) + cirq.Circuit.from_moments(
        [FSimGate(s, t)(a, b), cirq.CZ(c, d) ** t],
        [cirq.rx(2 * s)(b), cirq.H(c)],
        cirq.ISWAP(c, b) ** s,
        cirq.Z(d) ** t,
    )
    observable = reference.heisenberg([(a, b), (b, c)]) + cirq.X(d)
    return experiment_of(circuit, {"s": 0.3, "t": -0.8}, observable)


@pytest.mark.parametrize(
    ("processor", "gate"),
    [*((p, g) for p in ("rainbow", "weber") for g in GATES), ("willow_pink", "cz"), (None, "fsim")],
)
def test_a_sweep_survives_the_wire_and_is_every_circuit(ansatz, processor, gate):
    chip = device(processor) if processor else tunable_device()
    template = Template(ansatz, Target(gate, chip))
    variants = np.array([4, 0, 4, 4, *range(1, len(ansatz.variants))])
    bases = np.arange(len(variants)) % len(ansatz.measurements)
    circuit, sweep = template.sweep(variants, bases)
    assert isinstance(sweep, cirq.Zip)
    assert all(isinstance(points, cirq.Points) for points in sweep.sweeps)
    assert (len(circuit), len(list(circuit.all_operations()))) == (
        template.depth,
        template.operation_count,
    )
    assert circuit[-1] == cirq.Moment(cirq.measure(*ansatz.measured, key=MEASUREMENT_KEY))

    serializer = cirq_google.CIRCUIT_SERIALIZER
    received = serializer.deserialize(serializer.serialize(circuit))
    chip.validate_circuit(received)
    points = list(
        zip(variants, bases, sweep, v2.sweep_from_proto(v2.sweep_to_proto(sweep)), strict=True)
    )
    for variant, basis, exact, rounded in points[:4] + points[4::4]:
        assert cirq.resolve_parameters(circuit, exact) == template.circuit(variant, basis)
        resolved = cirq.resolve_parameters(received, rounded)
        assert_same_unitary(resolved, ansatz.circuit(variant, basis), atol=1e-5)


def test_neighbouring_steps_do_not_disturb_each_other(ansatz):
    check_template(ansatz, Target("sqrt_iswap", device("weber")))


def test_only_what_differs_is_symbolic(ansatz):
    template = Template(ansatz, Target("sycamore"))
    assert template.changed_slots(0) == set()
    for variant in range(1, len(ansatz.variants), 3):
        circuit, sweep = template.sweep([0, variant], [0, 0])
        symbolic = [op for op in circuit.all_operations() if cirq.is_parameterized(op)]
        most = 10 * len(ansatz.variants[variant].edits)
        assert 0 < len(symbolic) <= len(template.changed_slots(variant)) <= most
        assert all(len(set(points.points)) == 2 for points in sweep.sweeps)
        for op in symbolic:
            exponents = (op.gate.x_exponent, op.gate.z_exponent, op.gate.axis_phase_exponent)
            assert all(isinstance(e, float | sympy.Symbol) for e in exponents)


def test_bases_differ_in_the_last_layer_only(ansatz):
    circuit, _ = Template(ansatz, Target("cz")).sweep([0] * 3, [0, 1, 2])
    assert [i for i, moment in enumerate(circuit) if cirq.is_parameterized(moment)] == [
        len(circuit) - 2
    ]


@pytest.mark.parametrize("repeats", [1, 3])
def test_equal_points_still_make_a_sweep_of_their_number(ansatz, repeats):
    template = Template(ansatz, Target("cz"))
    circuit, sweep = template.sweep([2] * repeats, [1] * repeats)
    assert len(v2.sweep_from_proto(v2.sweep_to_proto(sweep))) == repeats
    assert set(sweep.keys) == cirq.parameter_names(circuit)
    assert cirq.resolve_parameters(circuit, sweep[repeats - 1]) == template.circuit(2, 1)


def test_a_measured_qubit_that_no_gate_touches():
    experiment = experiment_of(cirq.Circuit(cirq.X(a) ** t), {"t": 0.3}, cirq.Z(a) * cirq.Y(c))
    assert check_template(experiment, Target("cz", device("weber"))) == 0


def test_tunable_fsim_is_sent_with_the_users_own_angles():
    experiment = experiment_of(cirq.Circuit(FSimGate(s, t)(a, b)), {"s": -2.5, "t": 0.7})
    circuit = Template(experiment, Target("fsim", tunable_device())).circuit(0, 0)
    ((_, operation),) = pairs_in(circuit)
    assert (operation.gate.theta, operation.gate.phi) == pytest.approx((-2.5, 0.7), abs=1e-12)
    assert_same_unitary(circuit[:1], cirq.Circuit())


def test_angles_are_solved_once_and_not_for_planning(monkeypatch):
    batches, real = [], synthesis.synthesize
    monkeypatch.setattr(synthesis, "synthesize", lambda *x: batches.append(len(x[0])) or real(*x))
    circuit = cirq.Circuit(FSimGate(s, t)(a, b), FSimGate(t, s)(b, c))
    experiment = experiment_of(circuit, {"s": 0.1, "t": 0.2})
    template = Template(experiment, Target("sycamore"))
    assert template.changed_slots(1) and not batches
    template.sweep([0], [0])
    template.circuit(1, 0)
    assert batches == [1 + len(experiment.variants)]


def test_refusals():
    target = Target("cz", device("weber"))
    circuit = cirq.Circuit(cirq.X(a) ** t)
    with pytest.raises(ValueError, match=r"observable.*no qubit q\(30, 30\)"):
        Template(experiment_of(circuit, {"t": 0}, cirq.Z(a) + cirq.Z(cirq.q(30, 30))), target)
    with pytest.raises(ValueError, match=r"X\*\*t.*method='lcu'"):
        Template(experiment_of(circuit, {"t": 0}, method="lcu"), target)
    with pytest.raises(ValueError, match=r"CZ\*\*t.*does not couple"):
        Template(experiment_of(cirq.Circuit(cirq.CZ(a, c) ** t), {"t": 0}), target)
