"""Users' own runs through a sampler for a processor."""

import cirq
import cirq_google
import duet
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg

a, b = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)
s, t = sympy.symbols("s t")


def measured(*operations):
    return cirq.Circuit(cirq.X(a), operations, cirq.measure(a, b, key="m"))


def subcircuit(operation):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operation))


SWAPS_AT_1 = measured(cirq.FSimGate(t * np.pi / 2, 0.3)(a, b))
NATIVE_SWAPS_AT_1 = measured(cirq.X(a) ** t, cirq.X(b) ** t)


@pytest.fixture(scope="module")
def virtual():
    return cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()


@pytest.fixture
def sampler(virtual):
    return fg.GradientSampler.from_engine(virtual, "weber")


def outcomes(results):
    return [(result.params[t], result.histogram(key="m")) for result in results]


@pytest.mark.parametrize("processor", ["weber", "willow_pink"])
@pytest.mark.parametrize(
    ("operation", "outcome"),
    [
        (cirq.FSimGate(t * np.pi / 2, 0.3)(a, b), 0b01),
        (cirq.FSimGate(np.pi / 2, t)(a, b).with_tags("mine"), 0b01),
        (subcircuit(cirq.FSimGate(t * np.pi / 2, t)(a, b)), 0b01),
        (subcircuit(fg.FSimGate(np.pi / 2, np.pi / 6)(a, b)), 0b01),
        (cirq.PhasedFSimGate(t * np.pi / 2, 0.1, 0.2, 0.3, t)(a, b), 0b01),
        (cirq.ISWAP(a, b) ** t, 0b01),
        ([cirq.PhasedISwapPowGate(phase_exponent=0, exponent=0.5)(a, b)] * 2, 0b01),
        ([cirq.H(b), cirq.TwoQubitDiagonalGate([0, 0, 0, np.pi])(a, b), cirq.H(b)], 0b11),
        (cirq.X(b) ** sympy.sin(t * np.pi / 2), 0b11),
    ],
)
def test_any_spelling_of_a_gate_runs(virtual, processor, operation, outcome):
    result = fg.GradientSampler.from_engine(virtual, processor).run(measured(operation), {t: 1}, 30)
    assert result.histogram(key="m") == {outcome: 30}


@pytest.mark.parametrize("circuit", [SWAPS_AT_1, NATIVE_SWAPS_AT_1])
def test_every_way_to_run(sampler, circuit):
    sweep, expected = cirq.Points(t, [0, 1]), [(0, {0b10: 5}), (1, {0b01: 5})]
    assert outcomes(sampler.run_sweep(circuit, sweep, 5)) == expected
    assert outcomes(duet.run(sampler.run_sweep_async, circuit, sweep, 5)) == expected
    assert outcomes([duet.run(sampler.run_async, circuit, {t: 1}, 5)]) == expected[1:]
    assert outcomes([sampler.run(circuit, {t: 2 * s, s: 0.5}, np.int64(5))]) == expected[1:]
    table = sampler.sample(circuit, params=cirq.Points("t", [0, 1]), repetitions=2)
    assert table[["t", "m"]].values.tolist() == [[0, 2], [0, 2], [1, 1], [1, 1]]
    values = sampler.sample_expectation_values(circuit[:-1], cirq.Z(b), num_samples=9, params=sweep)
    assert values == [[1], [-1]]


def test_a_batch_keeps_its_order(sampler):
    programs = [SWAPS_AT_1, NATIVE_SWAPS_AT_1, SWAPS_AT_1]
    results = sampler.run_batch(programs, [cirq.Points(t, [1, 0]), {t: 1}, {t: 0}], [3, 4, 5])
    assert list(map(outcomes, results)) == [
        [(1, {0b01: 3}), (0, {0b10: 3})],
        [(1, {0b01: 4})],
        [(0, {0b10: 5})],
    ]


def test_a_formula_that_engine_lacks_does_not_cost_a_native_circuit_its_reset(virtual):
    circuit = measured(cirq.reset(a), cirq.X(b) ** sympy.cos(t))
    result = fg.GradientSampler.from_engine(virtual, "willow_pink").run(circuit, {t: 0}, 5)
    assert result.histogram(key="m") == {0b01: 5}


def test_a_symbolic_fsim_reaches_a_remote_engine(server, engine):
    sampler = fg.GradientSampler.from_engine(engine, "weber")
    results = sampler.run_sweep(SWAPS_AT_1, cirq.Points(t, [0, 1]), 5)
    assert outcomes(results) == [(0, {0b10: 5}), (1, {0b01: 5})] and server.shots == 10


@pytest.mark.parametrize(
    ("second", "params", "message"),
    [
        (measured(cirq.CZ(a, cirq.GridQubit(6, 4))), [{t: 1}, None], "does not couple"),
        (SWAPS_AT_1, [{t: 1}, None], "No value for 't'"),
        (NATIVE_SWAPS_AT_1, [{t: 1}, [{t: 1}, {s: 1}]], "No value for 't'"),
        (SWAPS_AT_1, [{t: 1}], "2 programs, but 1 entries in params_list"),
    ],
)
def test_a_bad_batch_is_refused_before_any_job(virtual, sampler, second, params, message):
    before = len(virtual.list_programs())
    with pytest.raises(ValueError, match=message):
        sampler.run_batch([NATIVE_SWAPS_AT_1, second], params, 5)
    assert len(virtual.list_programs()) == before
