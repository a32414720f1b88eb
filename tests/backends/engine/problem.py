"""A small gradient of three jobs. Run as a module, it is the client process that tests kill."""

import json
import sys

import cirq
import google.auth
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.budget.budget import Budget
from cirq_fsimgrad.execution.call import Call
from tests.backends.engine import loopback

A, B = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)
T, P = sympy.symbols("t p")
# Coefficients of three very different sizes, which take a job each.
CIRCUIT = cirq.Circuit(cirq.ry(1.5 + T / 50)(A), cirq.ry(0.7 + P / 4)(B), cirq.FSimGate(T, P)(A, B))
OBSERVABLE = cirq.X(A) * cirq.Z(B)
PARAMS = {"t": 0.3, "p": 0.9}
SHOTS = 30_000
JOBS = 3


def sampler(engine, **options):
    options = {"retry_delay": 0.01, "progress": False, **options}
    return fg.GradientSampler.from_engine(engine, "weber", **options)


def gradient(sampler, **changes):
    call = {"circuit": CIRCUIT, "observable": OBSERVABLE, "params": PARAMS, "shots": SHOTS}
    return sampler.gradient(**(call | changes))


def numbers(result):
    return [result.value, result.value_stderr, *result.gradient.values(), *result.stderr.values()]


def refuse_default_credentials(*args, **kwargs):
    raise AssertionError("A test reached google.auth.default.")


if __name__ == "__main__":
    google.auth.default = refuse_default_credentials
    port, streaming, journal = json.loads(sys.argv[1])
    client = sampler(loopback.connect(port, streaming), journal=journal, max_concurrent_jobs=1)
    print(json.dumps(numbers(gradient(client))))


def compiled_jobs(client, *problem, shots):
    """The jobs that a gradient would send."""
    run = client._pipeline.prepare(Call(*problem).with_budget(Budget(shots)))
    return list(map(run.runner.source.build, run.first.packed))
