"""What the back end takes for granted about cirq-google, one test a fact."""

import random

import cirq
import cirq_google
import duet
import numpy as np
import pytest
import sympy
from cirq_google.api import v2
from cirq_google.engine import EngineException, engine_validator, runtime_estimator
from google.api_core import exceptions

from cirq_fsimgrad.backends.engine.retry import is_transient
from tests.backends.engine.loopback import PROJECT, State, Status

Q = cirq.GridQubit(4, 4)
ZERO, ONE = (cirq.Circuit(cirq.X(Q) ** x, cirq.measure(Q, key="m")) for x in (0, 1))
SWEPT = cirq.Circuit(cirq.X(Q) ** sympy.Symbol("x"), cirq.measure(Q, key="m"))


def start(engine, circuit=ZERO, job_id="id", **options):
    return engine.run_sweep(circuit, "weber", program_id="id", job_id=job_id, **options)


def test_the_limits():
    assert engine_validator.MAX_TOTAL_REPETITIONS == 5_000_000
    assert engine_validator.MAX_MOMENTS == 10_000
    assert engine_validator.MAX_MESSAGE_SIZE == 10_000_000


def test_a_reused_program_id_runs_the_old_circuit(server):
    start(server.engine(), ONE).results()
    (result,) = start(server.engine(streaming=False), ZERO, job_id="other").results()
    assert result.measurements["m"].all()


def test_a_reused_job_id_runs_nothing(server):
    start(server.engine(), ONE).results()
    assert start(server.engine(), ZERO).results()[0].measurements["m"].all()
    with pytest.raises(EngineException) as caught:
        start(server.engine(streaming=False))
    assert is_transient(caught.value) and len(server.runs) == 1


def test_default_ids_follow_the_global_seed(server):
    state, ids = random.getstate(), []
    for project in ("a", "b"):
        random.seed(0)
        job = server.engine(project=project).run_sweep(ZERO, "weber")
        ids.append(job.id()[:20])
        job.results()
    random.setstate(state)
    assert ids[0] == ids[1]


def test_a_new_client_attaches_by_id(server, engine):
    first = start(engine, cirq.Circuit(cirq.X(Q) ** 0.5, cirq.measure(Q)), repetitions=50).results()
    assert server.engine().get_program("id").get_job("id").results() == first


def test_an_unknown_job_has_the_code_404(engine):
    with pytest.raises(EngineException) as caught:
        duet.run(engine.context.client.get_job_async, PROJECT, "no", "no", False)
    assert caught.value.code == 404 and not is_transient(caught.value)


@pytest.mark.parametrize("status", [Status.RESOURCE_EXHAUSTED, Status.DEADLINE_EXCEEDED])
def test_quota_and_deadline_errors_escape_the_client(server, engine, streaming, status):
    server.faults["Stream" if streaming else "CreateQuantumProgram"].append(status)
    with pytest.raises(exceptions.GoogleAPICallError if streaming else EngineException) as caught:
        start(engine).results()
    assert is_transient(caught.value)


def test_a_failed_job_is_a_plain_runtime_error(server, engine):
    server.failing.add(0)
    with pytest.raises(RuntimeError, match="the fridge is warm") as caught:
        start(engine).results()
    assert not is_transient(caught.value)


def test_abandoning_a_wait_on_the_stream_cancels_the_job(server):
    server.hold_from = 0
    job = start(server.engine())
    server.wait_until(lambda: server.jobs)

    async def impatient():
        async with duet.timeout_scope(0.01):
            await job.results_async()

    with pytest.raises(TimeoutError):
        duet.run(impatient)
    server.wait_until(lambda: [s.state for s in server.jobs.values()] == [State.CANCELLED])


def test_sweep_values_come_back_rounded_and_bits_as_booleans(engine):
    results = start(engine, SWEPT, params=cirq.Points("x", [0.1, 0.1, 1])).results()
    assert [r.params["x"] for r in results] == [float(np.float32(0.1))] * 2 + [1]
    assert results[0].measurements["m"].dtype == bool


def test_a_sweep_value_takes_four_bytes():
    def size(n):
        return v2.run_context_to_proto(cirq.Points("x", [0.1] * n), 1).ByteSize()

    assert size(2000) - size(1000) == 4000


def test_the_estimator_looks_only_at_sizes():
    estimate = runtime_estimator.estimate_run_sweep_time
    outline = cirq.Circuit(cirq.Moment(cirq.I(Q)), cirq.Moment())
    assert estimate(SWEPT, cirq.Points("x", range(9)), 70) == estimate(
        outline, cirq.Linspace("y", 0, 1, 9), 70
    )


def test_the_virtual_engine_samples_anew_at_each_request_for_results():
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    coin = cirq.Circuit(cirq.X(Q) ** 0.5, cirq.measure(Q))
    job = engine.get_processor("weber").run_sweep(coin, repetitions=100)
    assert job.results() != job.results()


def test_the_loopback_server_enforces_the_device_and_the_limits(server, engine):
    off_chip = cirq.Circuit(cirq.measure(cirq.GridQubit(50, 50)))
    server.max_moments, server.max_bytes = 5, 2000
    cases = {
        "not on device": (off_chip, {}),
        "total repetitions": (ZERO, {"repetitions": 5_000_001}),
        "limit of 5 moments": (ZERO[:1] * 5 + ZERO, {}),
        "too long": (SWEPT, {"params": cirq.Points("x", [0.5] * 500)}),
    }
    jobs = [engine.run_sweep(circuit, "weber", **options) for circuit, options in cases.values()]
    for job, message in zip(jobs, cases, strict=True):
        with pytest.raises(RuntimeError, match=message):
            job.results()
    assert not server.runs
