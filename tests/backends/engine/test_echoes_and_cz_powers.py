"""What reaches the processor when a circuit has echoes, or the device has powers of CZ."""

import cirq
import pytest

import cirq_fsimgrad as fg
from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.compiler import Target, Template
from cirq_fsimgrad.compiler.scheduling import user_echoes
from cirq_fsimgrad.execution.call import Call
from tests.backends.engine import problem
from tests.compiler.helpers import (
    a,
    assert_same_unitary,
    b,
    c,
    d,
    drifting,
    pairs_in,
    pulses_on,
    s,
    spec_with_cz_powers,
    t,
    with_echoes,
)

PARAMS = {"s": 0.3, "t": -0.8}
OBSERVABLE = cirq.X(a) * cirq.Z(c) + cirq.Y(b)


def idling(*between):
    """c waits through four gates on a and b, with these operations between them."""
    gaps = [[cirq.rx(s)(a), *between]] * 3 + [cirq.H(c)]
    layers = [each for gap in gaps for each in (cirq.ZZ(a, b) ** t, gap)]
    return cirq.Circuit.from_moments(cirq.H.on_each(a, b, c), *layers)


ECHOED = {
    "by Cirq": cirq.add_dynamical_decoupling(idling()),
    "tagged": idling(cirq.X(c).with_tags("no_compile")),
}


def received(server):
    circuits = [cirq.resolve_parameters(r.circuit, p) for r in server.runs for p in r.sweep]
    assert circuits
    return circuits


def check_gradient(sampler, circuit):
    found = sampler.gradient(circuit, OBSERVABLE, PARAMS, shots=20_000)
    exact = fg.GradientSampler().gradient(circuit, OBSERVABLE, PARAMS)
    for name in PARAMS:
        assert abs(found.gradient[name] - exact.gradient[name]) < 4 * found.stderr[name]
    return found


@pytest.mark.parametrize("name", ECHOED)
@pytest.mark.parametrize("plain_run", [False, True])
def test_the_users_echoes_arrive_and_refocus_a_drift(server, name, plain_run):
    sampler = problem.sampler(server.engine(), gate="cz")
    if plain_run:
        sampler.run(ECHOED[name] + cirq.measure(a, b, c), PARAMS, repetitions=10)
    else:
        check_gradient(sampler, ECHOED[name])
    for circuit in received(server):
        assert pulses_on(circuit[:-2], c) == [2, 4, 6]
        assert_same_unitary(drifting(circuit, c, 0.2), circuit, atol=1e-5)
        tagged = [op for op in circuit.all_operations() if "no_compile" in op.tags]
        assert tagged == [cirq.X(c).with_tags("no_compile")] * (3 if name == "tagged" else 0)


def test_our_echoes_pass_the_device_and_the_serialiser(server):
    sampler = problem.sampler(server.engine(), gate="cz")
    circuit = cirq.Circuit.from_moments(cirq.H(d), cirq.CZ(c, d)) + idling()
    run = sampler._pipeline.prepare(
        Call(circuit, cirq.X(d) * cirq.X(a), PARAMS).with_budget(Budget(1000))
    )
    backend = sampler._pipeline.backend
    template = Template(with_echoes(run.runner._experiment), backend.target)
    server.engine().get_sampler("weber").run_sweep(*template.sweep([0, 1], [0, 0]), repetitions=10)
    for circuit in received(server):
        assert len(pulses_on(circuit[:-2], d)) in (2, 4)


@pytest.mark.parametrize("gate", [cirq.CZ, cirq.ZZ, cirq.CNOT])
def test_a_power_of_cz_takes_one_gate(server, gate):
    server.spec = spec_with_cz_powers("weber")
    sampler = problem.sampler(server.engine(), gate="cz")
    circuit = cirq.Circuit(cirq.H(a), cirq.rx(s)(b), gate(a, b) ** t, cirq.X(c))
    check_gradient(sampler, circuit)
    assert any(cirq.is_parameterized(op) for r in server.runs for _, op in pairs_in(r.circuit))
    sampler.run(circuit + cirq.Circuit(cirq.SWAP(b, c), cirq.measure(a)), PARAMS, repetitions=10)
    *shifted, plain = received(server)
    assert len(pairs_in(plain)) == 1 + 3
    for each in shifted:
        ((_, operation),) = pairs_in(each)
        assert isinstance(operation.gate, cirq.CZPowGate)
        assert abs(operation.gate.exponent) <= 1


def test_a_journal_from_before_echoes_and_powers_were_kept_replays(server, tmp_path, monkeypatch):
    server.spec = spec_with_cz_powers("weber")

    def numbers():
        sampler = problem.sampler(server.engine(), gate="cz", journal=tmp_path / "journal.jsonl")
        return problem.numbers(check_gradient(sampler, ECHOED["by Cirq"]))

    with monkeypatch.context() as patch:
        patch.setattr(user_echoes, "_stretches", lambda schedule: ())
        patch.setattr(Target, "has_cz_powers", False)
        before = numbers()
    jobs = len(server.runs)
    assert all(len(pairs_in(x)) == 8 and not pulses_on(x[:-2], c) for x in received(server))
    assert numbers() == before
    assert len(server.runs) == jobs
