"""`GradientSampler` as users meet it: plans, output, passing runs on, and refusals."""

import time

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from tests import reference
from tests.models.third_party_gates import Opaque

s, t, u = sympy.symbols("s t u")
a, b, c = cirq.LineQubit.range(3)
CIRCUIT = cirq.Circuit(cirq.H(a), cirq.H(b), fg.FSimGate(s, t)(a, b))
OBSERVABLE = cirq.X(a) * cirq.Z(b) + 1
PARAMS = {"s": 0.3, "t": 0.5}


class OnlySamples(cirq.Sampler):
    """Stands in for hardware, and records what it is asked for."""

    def __init__(self):
        self.batches = []
        self.simulator = cirq.Simulator(seed=0)

    def run_sweep(self, program, params, repetitions=1):
        return self.simulator.run_sweep(program, params, repetitions)

    def run_batch(self, programs, params_list=None, repetitions=1):
        self.batches.append(repetitions)
        return super().run_batch(programs, params_list, repetitions)


def test_a_gradient_is_one_batch_that_matches_its_plan():
    inner = OnlySamples()
    sampler = fg.GradientSampler(inner)
    plan = sampler.plan(CIRCUIT, OBSERVABLE, PARAMS, shots=np.int64(7000))
    assert inner.batches == []
    result = sampler.gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=7000)
    assert inner.batches == [plan.repetitions]
    assert {type(n) for n in inner.batches[0]} == {int}
    assert result.cost == plan.cost == fg.Cost(shifted_circuits=6, shots=7000, jobs=1)


def test_it_is_a_sampler():
    circuit = cirq.Circuit(cirq.X(a), fg.FSimGate(s, 0)(a, b), cirq.measure(a, b, key="k"))
    for sampler in (fg.GradientSampler(), fg.GradientSampler(OnlySamples())):
        assert sampler.run(circuit, {s: np.pi / 2}, 5).histogram(key="k") == {1: 5}
        assert list(sampler.sample(circuit, params=cirq.Points(s, [0, np.pi / 2]))["k"]) == [2, 1]
        assert sampler.run_batch([circuit], [{s: 0}], 3)[0][0].histogram(key="k") == {2: 3}


def test_a_plan_can_be_run_elsewhere():
    expected = reference.gradient(CIRCUIT, OBSERVABLE, PARAMS)
    plan = fg.GradientSampler().plan(CIRCUIT, OBSERVABLE, PARAMS, shots=100_000)
    results = cirq.Simulator(seed=1).run_batch(plan.circuits(), repetitions=plan.repetitions)
    assert plan.estimate(results).gradient == pytest.approx(expected, abs=0.03)
    with pytest.raises(ValueError, match="7 circuits"):
        plan.estimate(results[1:])

    plan = fg.GradientSampler(method="csa").plan(CIRCUIT, OBSERVABLE, PARAMS)
    values = [reference.expectation(circuit, OBSERVABLE, {}) for circuit in plan.circuits()]
    assert plan.estimate(values).gradient == pytest.approx(expected, abs=1e-9)
    assert plan.estimate(values).value == pytest.approx(values[0])
    assert repr(plan) == "<GradientPlan by csa: 6 shifted circuits>"


def test_auto_takes_the_adjoint_method_only_where_it_can():
    noisy = CIRCUIT + cirq.depolarize(0.1)(a)
    for sampler, circuit, shots, method in [
        (fg.GradientSampler(), CIRCUIT, None, "adjoint"),
        (fg.GradientSampler(), CIRCUIT, 100, "csa"),
        (fg.GradientSampler(), noisy, None, "csa"),
        (fg.GradientSampler(method="optimal"), CIRCUIT, None, "optimal"),
        (fg.GradientSampler(cirq.Simulator()), CIRCUIT, None, "csa"),
    ]:
        result = sampler.gradient(circuit, OBSERVABLE, PARAMS, shots=shots)
        assert (result.method, result.cost.shifted_circuits) == (method, 6 * (method != "adjoint"))


def test_a_result_prints_as_a_table():
    result = fg.GradientResult(
        -1.23456,
        0.012,
        {"theta": 0.5, "<b>": -12.0},
        {"theta": 0.0034, "<b>": 1.5},
        fg.Cost(6, 10_000, 1, 2.5),
        "csa",
    )
    assert str(result).splitlines() == [
        "value        -1.235 ± 0.012",
        "d/d theta  +0.5000 ± 0.0034",
        "d/d <b>         -12.0 ± 1.5",
        "sampled, by csa: 6 shifted circuits, 10,000 shots, 1 job, about 2.5 s of processor time",
    ]
    assert "<td>d/d &lt;b&gt;</td><td>-12.0 ± 1.5</td>" in result._repr_html_()
    jacobian = fg.GradientSampler().gradient(CIRCUIT, [OBSERVABLE, cirq.Z(a)], PARAMS)
    assert str(jacobian).split()[:4] == ["observable", "0", "observable", "1"]


def test_the_bar_appears_while_one_slow_job_is_awaited(capsys, monkeypatch):
    class Queued(OnlySamples):
        def run_batch(self, *args, **kwargs):
            shown, deadline = "", time.monotonic() + 60
            while "gradient:" not in shown and time.monotonic() < deadline:
                time.sleep(0.05)
                shown += capsys.readouterr().err
            assert "0/7" in shown
            return super().run_batch(*args, **kwargs)

    monkeypatch.setattr("cirq_fsimgrad.progress.DELAY", 0.1)
    result = fg.GradientSampler(Queued()).gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=100)
    assert result.cost.shots == 100


def test_only_long_runs_show_a_bar(capsys, monkeypatch):
    fg.GradientSampler().gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=1000)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr("cirq_fsimgrad.progress.DELAY", 0)
    fg.GradientSampler(progress=False).gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=1000)
    assert capsys.readouterr() == ("", "")
    fg.GradientSampler().gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=1000)
    assert "gradient:" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"params": {"s": 0.3}}, ValueError, "No value for 't'. Add"),
        ({"params": {"s": np.nan, "t": 0}}, ValueError, "'s' must be finite"),
        ({"params": {"s": 1, "t": 1j}}, ValueError, "'t' must be real"),
        ({"params": {"s": [[1]], "t": 1}}, TypeError, "'s' must be a real number"),
        ({"params": {"s": 1, s: 2, "t": 1}}, ValueError, "twice"),
        ({"params": {"s": t, "t": s}}, ValueError, "loop"),
        ({"params": [0.3, 0.5]}, TypeError, "must be a dict"),
        ({"wrt": ["x"]}, ValueError, r"wrt names \['x'\]"),
        ({"observable": 1j * cirq.X(a)}, ValueError, "not Hermitian"),
        (
            {"observable": cirq.PauliString(cirq.X(a), coefficient=u)},
            ValueError,
            "No value for 'u'",
        ),
        ({"observable": cirq.X(a) * np.nan + cirq.Z(a)}, ValueError, "finite"),
        ({"observable": cirq.Z}, TypeError, "on qubits"),
        ({"observable": np.eye(8)}, ValueError, r"shape must be \(4, 4\)"),
        ({"observable": []}, ValueError, "empty"),
        ({"observable": lambda bits: bits}, TypeError, "one bitstring"),
        ({"observable": lambda bits: bits[:, 0]}, IndexError, "one bitstring"),
        ({"circuit": CIRCUIT + Opaque(s)(a, b)}, ValueError, r"Cannot differentiate Opaque\(s\)"),
        ({"circuit": CIRCUIT + cirq.X.with_probability(s)(a)}, ValueError, "Cannot differentiate"),
        (
            {"circuit": CIRCUIT + cirq.X(a).with_classical_controls("k")},
            ValueError,
            "no earlier measurement",
        ),
        (
            {"circuit": CIRCUIT + cirq.measure(a, confusion_map={(0,): np.eye(2)[::-1]})},
            ValueError,
            "confusion",
        ),
        (
            {"circuit": CIRCUIT + cirq.CircuitOperation(CIRCUIT.freeze(), repetitions=s)},
            ValueError,
            "fixed integer",
        ),
        (
            {"circuit": CIRCUIT + cirq.IdentityGate(qid_shape=(3,))(cirq.LineQid(5, 3))},
            ValueError,
            "qudit",
        ),
        ({"circuit": cirq.rx(s)(a)}, TypeError, "cirq.Circuit"),
        ({"shots": 13}, ValueError, "too small a budget.*at least 14"),
        ({"shots": 0}, ValueError, "positive"),
        ({"shots": 99.5}, ValueError, "whole number"),
        ({"precision": -1}, ValueError, "positive"),
        ({"precision": 1e-12, "shots": None}, ValueError, "would take about"),
        ({"shots": None}, ValueError, "OnlySamples can only sample. Pass shots="),
        ({"assume_real": True}, ValueError, "assume_real"),
    ],
)
def test_bad_input_is_refused_before_any_shot(change, error, message):
    inner = OnlySamples()
    arguments = {"circuit": CIRCUIT, "observable": OBSERVABLE, "params": PARAMS, "shots": 1000}
    with pytest.raises(error, match=message):
        fg.GradientSampler(inner).gradient(**arguments | change)
    assert inner.batches == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "magic"}, "Unknown method"),
        ({"method": "adjoint"}, "built-in simulator"),
        ({"journal": "jobs.journal"}, "from_engine"),
        ({"correct_readout": True}, "calibration"),
        ({"max_shots": 999}, "1,000 shots.*exceeds max_shots=999"),
        ({"max_jobs": 0}, "positive"),
    ],
)
def test_bad_options_are_refused_before_any_shot(options, message):
    inner = OnlySamples()
    with pytest.raises(ValueError, match=message):
        fg.GradientSampler(inner, **options).gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=1000)
    assert inner.batches == []


def test_the_adjoint_method_refuses_shots_and_noise():
    sampler = fg.GradientSampler(method="adjoint")
    with pytest.raises(ValueError, match="cannot work with shots"):
        sampler.gradient(CIRCUIT, OBSERVABLE, PARAMS, shots=100)
    with pytest.raises(ValueError, match="cannot work with noise"):
        sampler.gradient(CIRCUIT + cirq.bit_flip(0.1)(a), OBSERVABLE, PARAMS)


@pytest.mark.parametrize("shots", [None, 1000])
@pytest.mark.parametrize(
    ("inner", "width", "noisy"),
    [
        (None, 45, False),
        (None, 200, False),
        (None, 32, True),
        (cirq.Simulator(), 45, False),
        (cirq.DensityMatrixSimulator(), 22, False),
    ],
)
def test_a_simulation_too_large_for_memory(inner, width, noisy, shots):
    line = cirq.LineQubit.range(width)
    circuit = cirq.Circuit(
        cirq.rx(s)(a), [cirq.bit_flip(0.1)(a)] * noisy, map(cirq.CNOT, line, line[1:])
    )
    if inner is None:  # A ladder alone is a narrow tensor network.
        order = np.random.default_rng(0).permuted(np.tile(line, (20, 1)), axis=1)
        circuit += [cirq.ISWAP(*row[i : i + 2]) for row in order for i in range(0, width - 1, 2)]
    with pytest.raises(ValueError, match=f"{width} qubits is too large for memory"):
        fg.GradientSampler(inner).gradient(circuit, cirq.Z(line[-1]), {s: 1}, shots=shots)
