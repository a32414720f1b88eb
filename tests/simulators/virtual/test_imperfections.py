"""Each imperfection acts on a circuit as the same error does when it is written out in Cirq."""

import dataclasses

import cirq
import cirq_google
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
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
