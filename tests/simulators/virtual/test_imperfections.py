"""Each imperfection acts on a circuit as the same error does when it is written out in Cirq."""

import dataclasses
import warnings

import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.fitting.amplitudes import pulse_sweep
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator
from tests.simulators.virtual import chip_reference, reference

EFFECTS = [field.name for field in dataclasses.fields(fg.Imperfections)]
CHIPS = [("willow_pink", cirq.CZ), ("weber", cirq_google.SYC), ("rainbow", cirq.SQRT_ISWAP)]


def simulator(processor, sizes, seed=3, **options):
    properties = reference.properties(processor)
    return NoisySweepSimulator(properties, seed=seed, imperfections=sizes, **options)


def pulse(x, z=0.0, axis=0.0):
    return cirq.PhasedXZGate(x_exponent=x, z_exponent=z, axis_phase_exponent=axis)


def bricks(qubits, gate, cycles, seed=0):
    """Layers of random pulses, of which one is swept, between layers of the gate."""
    rng = np.random.default_rng(seed)
    moments = []
    for cycle in range(cycles):
        moments.append([pulse(*rng.uniform(-1.5, 1.5, 3)).on(qubit) for qubit in qubits])
        pairs = zip(qubits[cycle % 2 :: 2], qubits[cycle % 2 + 1 :: 2], strict=False)
        moments.append([gate.on(*pair[:: rng.choice([1, -1])]) for pair in pairs])
    moments.append([pulse(sympy.Symbol("x"), 0.2, 0.3).on(qubit) for qubit in qubits])
    return cirq.Circuit.from_moments(*filter(None, moments), cirq.measure(*qubits, key="m"))


@pytest.mark.parametrize("effect", [name for name in EFFECTS if name != "shot_detuning_khz"])
def test_each_effect_alone_matches_cirq_and_changes_the_outcomes(effect):
    size = 1 if effect == "short_t1_share" else getattr(fg.Imperfections.typical("weber"), effect)
    ours = simulator("willow_pink", fg.Imperfections(**{effect: size}))
    circuit = cirq.resolve_parameters(
        bricks(reference.line("willow_pink", 4), cirq.CZ, 3), {"x": 0.4}
    )
    ours.clock.wait(1234)
    (found,) = ours.probabilities(circuit)
    expected = chip_reference.probabilities("willow_pink", ours.chip, circuit, 1234)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    assert np.abs(found - simulator("willow_pink", None).probabilities(circuit)).max() > 1e-5


@pytest.mark.parametrize(("processor", "gate"), CHIPS)
def test_the_effects_together_match_cirq_at_each_point_of_a_sweep(processor, gate):
    sizes = fg.Imperfections.typical(processor)
    ours = simulator(processor, dataclasses.replace(sizes, shot_detuning_khz=0, short_t1_share=0.5))
    qubits = reference.line(processor, 4)
    circuit = bricks(qubits, gate, 3)
    circuit.insert(2, cirq.Moment(cirq.wait(*qubits[:2], nanos=200), pulse(1).on(qubits[3])))
    for x in (0.4, -1.3):
        ours.clock.wait(3000)
        found = ours.probabilities(circuit, cirq.Points("x", [0.1, x]))[1]
        resolved = cirq.resolve_parameters(circuit, {"x": x})
        expected = chip_reference.probabilities(processor, ours.chip, resolved, ours.clock.seconds)
        np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize(("processor", "gate"), CHIPS)
def test_sizes_of_zero_give_cirqs_model(processor, gate):
    qubits = reference.line(processor, 3)
    circuit = bricks(qubits, gate, 3)
    circuit.insert(3, cirq.Moment(cirq.measure(qubits[0], key="early"), cirq.Z(qubits[1]) ** 0.3))
    found, expected = (
        simulator(processor, sizes).probabilities(circuit, {"x": 0.4})
        for sizes in (fg.Imperfections(), None)
    )
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("gate", "x", "axis"),
    [
        (pulse(sympy.Symbol("t")), 2.5, 0),
        (pulse(-2 * sympy.Symbol("t"), 0, 0.3), -5, 0.3),
        (cirq.X**2.5, 2.5, 0),
        (cirq.ry(-4), -4 / np.pi, 0.5),
        (cirq.PhasedXPowGate(exponent=sympy.Symbol("t"), phase_exponent=0.2), 2.5, 0.2),
        (cirq.H, 0.5, -0.5),
    ],
)
def test_a_pulse_turns_further_in_proportion_to_its_angle_as_written(gate, x, axis):
    (qubit,) = reference.line("willow_pink", 1)
    ours = simulator("willow_pink", fg.Imperfections(over_rotation=0.05))
    amplitude = ours.chip.amplitude(qubit)

    def circuit(*gates):
        return cirq.Circuit(*(each.on(qubit) for each in gates), cirq.measure(qubit, key="m"))

    (found,) = ours.probabilities(circuit(pulse(0.3, 0, 0.1), gate), {"t": 2.5})
    same_noise = cirq.PhasedXPowGate(exponent=x * amplitude, phase_exponent=axis)
    if isinstance(gate, cirq.PhasedXZGate):  # The only kind that Cirq's Willow depolarises.
        same_noise = pulse(x * amplitude, 0, axis)
    turned = circuit(pulse(0.3 * amplitude, 0, 0.1), same_noise)
    expected = reference.probabilities(reference.model("willow_pink"), turned)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_spell_is_cirqs_model_with_a_fifth_of_the_t1():
    (qubit,) = reference.line("weber", 1)
    circuit = cirq.Circuit(pulse(1).on(qubit), cirq.wait(qubit, nanos=4000), cirq.measure(qubit))
    properties = reference.properties("weber")
    # Cirq takes the decay during a pulse out of its depolarising error, so that would change too.
    model = cirq_google.NoiseModelFromGoogleNoiseProperties(properties)
    model.noise_models[0] = cirq.devices.ThermalNoiseModel(
        {qubit}, properties.gate_times_ns, cool_rate_GHz=5 / properties.t1_ns[qubit]
    )
    (found,) = simulator("weber", fg.Imperfections(short_t1_share=1)).probabilities(circuit)
    np.testing.assert_allclose(found, reference.probabilities(model, circuit), atol=3e-3)


def test_a_qubit_is_detuned_after_a_mid_circuit_measurement():
    (qubit,) = reference.line("willow_pink", 1)
    ours = simulator("willow_pink", fg.Imperfections(detuning_khz=100))

    def circuit(phase):
        ramsey = [pulse(0.5), cirq.WaitGate(cirq.Duration(nanos=975)), cirq.rz(phase), pulse(0.5)]
        gates = [cirq.MeasurementGate(1, "early"), *ramsey, cirq.MeasurementGate(1, "m")]
        return cirq.Circuit(gate.on(qubit) for gate in gates)

    turned = circuit(1000 * ours.chip.detuning(qubit))
    expected = reference.probabilities(reference.model("willow_pink"), turned)
    np.testing.assert_allclose(ours.probabilities(circuit(0))[0], expected, atol=1e-10)


@pytest.mark.parametrize(("qubits", "groups"), [(6, [6]), (8, [6, 2])])
def test_crosstalk_joins_separate_pairs_up_to_six_qubits(qubits, groups):
    circuit = bricks(reference.line("willow_pink", qubits), cirq.CZ, 1)
    ours = simulator("willow_pink", fg.Imperfections.typical("willow_pink"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        (distribution,) = ours.distributions(circuit, {"x": 0.4})
        ours.distributions(*pulse_sweep(sorted(circuit.all_qubits())))  # Too little to matter.
    assert ["leaves out crosstalk" in str(each.message) for each in caught] == [True] * (qubits > 6)
    assert [len(wires) for wires, _ in distribution.factors] == groups


@pytest.mark.parametrize(("processor", "gate"), CHIPS)
def test_a_given_calibration_takes_the_place_of_cirqs_coherent_error(processor, gate):
    a, b, c = reference.line(processor, 3)
    name = chip_reference.NATIVES[gate]
    published = fg.FSimCalibration.from_processor(processor, name)
    near = published[a, b]
    given = fg.FSimAngles(near.theta + 0.1, near.phi - 0.2, zeta=0.3, chi=-0.4, gamma=0.5)
    calibration = fg.FSimCalibration({(b, a): given}, gate=name, amplitudes={a: 1.02})
    ours = simulator(processor, None, calibration=calibration)
    assert ours.chip.angles(b, a, name) == given
    assert (ours.chip.amplitude(a), ours.chip.amplitude(b)) == (1.02, 1)
    for pair, angles in (((a, b), given.swapped()), ((b, c), published[b, c])):
        found = ours.chip.angles(*pair, name).to_gate()
        np.testing.assert_allclose(cirq.unitary(found), cirq.unitary(angles.to_gate()), atol=1e-12)
    circuit = cirq.resolve_parameters(bricks([a, b, c], gate, 4), {"x": 0.4})
    expected = chip_reference.probabilities(processor, ours.chip, circuit)
    np.testing.assert_allclose(ours.probabilities(circuit)[0], expected, atol=1e-10)

    sizes = fg.Imperfections(angles_rad=0.01)
    offset = simulator(processor, sizes).chip.angles(a, b, name).phi - near.phi
    both = simulator(processor, sizes, calibration=calibration).chip.angles(a, b, name)
    assert both.phi - given.phi == pytest.approx(offset) != 0
