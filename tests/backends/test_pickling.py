import concurrent.futures
import copy
import pickle

import cirq
import cirq_google
import numpy as np
import pytest
import qsimcirq
import sympy

import cirq_fsimgrad as fg
from tests import reference
from tests.backends.engine.loopback import Loopback

s = sympy.Symbol("s")
a, b = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)
PROBLEM = cirq.Circuit(cirq.H(a), fg.FSimGate(sympy.sin(s), 0.3)(a, b)), cirq.Z(a), {"s": 0.6}
SQUARE = cirq.GridQubit.square(2, 4, 4)
COIN = cirq.Circuit((cirq.X**0.5).on_each(SQUARE), cirq.measure(*SQUARE, key="k"))


def on_engine(**options):
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    return fg.GradientSampler.from_engine(engine, "weber", **options)


MAKERS = {
    "built-in": fg.GradientSampler,
    "cirq": lambda **options: fg.GradientSampler(cirq.Simulator(), **options),
    "qsim": lambda **options: fg.GradientSampler(qsimcirq.QSimSimulator(), **options),
    "wrapped": lambda **options: fg.GradientSampler(
        cirq_google.ValidatingSampler(sampler=cirq.DensityMatrixSimulator(noise=cirq.bit_flip(0))),
        **options,
    ),
    "virtual Engine": on_engine,
}


def draws(sampler):
    np.random.seed(0)  # noqa: NPY002 - As in forked workers, which share the global stream.
    result = sampler.gradient(*PROBLEM, shots=20_000)
    return (
        result.gradient["s"],
        result.value,
        sampler.run(COIN, repetitions=64).measurements["k"].tobytes(),
    )


@pytest.mark.parametrize("name", MAKERS)
def test_copies_of_a_used_sampler_repeat_their_shots_only_if_it_is_seeded(name):
    for seed in (None, 1):
        sampler = MAKERS[name](seed=seed)
        draws(sampler)
        saved = pickle.dumps(sampler)
        one, two = draws(pickle.loads(saved)), draws(pickle.loads(saved))
        assert (one[:2] == two[:2], one[2] == two[2]) == (seed == 1, seed == 1)


@pytest.mark.parametrize("name", MAKERS)
def test_the_seed_reaches_plain_runs(name):
    one, two = MAKERS[name](seed=1), MAKERS[name](seed=1)
    first = one.run(COIN, repetitions=64)
    assert first == two.run(COIN, repetitions=64) != one.run(COIN, repetitions=64)
    two.run(COIN, repetitions=64)
    assert one.run_batch([COIN], repetitions=64) == two.run_batch([COIN], repetitions=64)


@pytest.mark.parametrize("name", MAKERS)
def test_a_plan_is_finished_by_its_copy(name):
    plan = MAKERS[name]().plan(PROBLEM[0], lambda bits: 1 - 2 * bits[0], PROBLEM[2], shots=50_000)
    plan = pickle.loads(pickle.dumps(plan))
    simulator = cirq.DensityMatrixSimulator(seed=1)
    result = plan.estimate(simulator.run_batch(plan.circuits(), repetitions=plan.repetitions))
    right = reference.outputs(lambda p: reference.expectation(*PROBLEM[:2], p), PROBLEM[2])
    reference.assert_agrees(result, right)


def test_a_copy_leaves_the_executor_behind():
    with concurrent.futures.ThreadPoolExecutor(1) as executor:
        saved = pickle.dumps(fg.GradientSampler(executor=executor))
    assert pickle.loads(saved).gradient(*PROBLEM).gradient == pytest.approx(
        reference.gradient(*PROBLEM)
    )


def test_a_live_connection_is_refused_with_a_cure():
    server = Loopback()
    try:
        sampler = fg.GradientSampler.from_engine(server.engine(), "weber")
        with pytest.raises(TypeError, match="Make the sampler in the process that uses it"):
            pickle.dumps(sampler)
        plan = copy.copy(sampler).plan(*PROBLEM, shots=1000)
        assert pickle.loads(pickle.dumps(plan)).circuits() == plan.circuits()
    finally:
        server.close()
