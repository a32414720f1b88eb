"""What the user is told: once, at their own line, and truly."""

import warnings

import cirq
import pytest
import sympy

import cirq_fsimgrad as fg

T = sympy.Symbol("t")
A, B, STRANGER = cirq.LineQubit.range(3)
CIRCUIT = cirq.Circuit(cirq.X(A), fg.FSimGate(T, 0.3)(A, B))
POINTS = {T: [0.1, 0.2, 0.3]}


@pytest.mark.parametrize("name", ["gradient", "plan", "hessian", "hessian_cost"])
def test_a_warning_is_given_once_for_a_batch_at_the_users_line(name):
    sampler = fg.GradientSampler(mitigation=fg.Mitigation(readout=True), seed=1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = getattr(sampler, name)(
            [CIRCUIT.copy()] * 2 + [CIRCUIT * 2], cirq.Z(STRANGER), POINTS
        )
    (warning,) = caught
    assert warning.filename == __file__ and "shares no qubit" in str(warning.message)
    assert name == "hessian_cost" or str(warning.message) in found.notes


@pytest.mark.parametrize("name", ["gradient", "hessian"])
def test_only_a_result_without_error_bars_is_called_exact(name):
    def mode(result):
        (line,) = (line for line in str(result).splitlines() if ", by " in line)
        return line.partition(",")[0]

    noisy = cirq.DensityMatrixSimulator(noise=cirq.depolarize(0.01))
    plain, mitigating = (
        getattr(fg.GradientSampler(noisy, mitigation=choice, seed=1), name)
        for choice in (None, "auto")
    )
    problem = CIRCUIT, cirq.Z(A), {T: 0.3}
    assert mode(plain(*problem)) == "exact"
    assert mode(plain(*problem, shots=1000)) == "sampled"
    endless = mitigating(*problem)
    assert mode(endless) == mode(endless.unmitigated) == "endless shots"


def test_tags_that_are_not_sent_are_noted():
    tagged = cirq.Circuit(CIRCUIT, tags=("run 7",))
    sampler = fg.GradientSampler(cirq.Simulator())
    assert any("run 7" in note for note in sampler.plan(tagged, cirq.Z(A), {T: 0.3}).notes)
    assert sampler.plan(CIRCUIT, cirq.Z(A), {T: 0.3}).notes == ()
