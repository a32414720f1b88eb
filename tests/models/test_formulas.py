"""Symbols are known by name, whatever their assumptions and wherever they stand."""

import cirq
import numpy as np
import pytest
import sympy

import cirq_fsimgrad as fg
from cirq_fsimgrad.models.expressions import Expression
from cirq_fsimgrad.models.values import substitute, substitute_in_expression
from tests import reference
from tests.models.simulation import problem, subcircuit, t, x
from tests.models.third_party_gates import Composite, Opaque

a, b, c = cirq.LineQubit.range(3)
real_x, positive_y = sympy.Symbol("x", real=True), sympy.Symbol("y", positive=True)
PLACES = [
    lambda v: cirq.ry(v)(a),
    lambda v: fg.FSimGate(v, 2**v)(a, b),
    lambda v: Composite(v)(a, b),
    lambda v: cirq.PauliStringPhasor(cirq.X(a) * cirq.Y(b) * cirq.Z(c), exponent_neg=v),
    lambda v: subcircuit(subcircuit(cirq.ry(v)(a))).with_tags("mine").controlled_by(b),
    lambda v: subcircuit(cirq.ry(sympy.Symbol("s"))(a), param_resolver={"s": v}),
]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("key", [real_x, x, "x"])
def test_a_chain_of_formulas(place, key):
    circuit, observable = problem(place(sympy.sin(real_x)))
    params = {key: sympy.cos(positive_y), "y": 2 * t, t: 0.15}
    plain = problem(place(sympy.sin(sympy.cos(2 * t))))[0]
    expected = reference.gradient(plain, observable, {"t": 0.15}, step=2e-3)
    assert fg.GradientSampler().gradient(circuit, observable, params).gradient == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize("place", [*PLACES, lambda v: Opaque(v)(a, b)])
def test_a_number(place):
    circuit, observable = problem(place(sympy.sin(real_x)))
    plain, params = problem(place(np.sin(0.4)))[0], {"t": 0.15}
    sampler = fg.GradientSampler(cirq.Simulator(dtype=np.complex128))
    found = sampler.gradient(circuit, observable, {**params, x: 0.4}, wrt="t").gradient
    assert found == pytest.approx(reference.gradient(plain, observable, params), abs=1e-9)


def test_a_formula_reaches_a_gate_that_does_not_list_its_symbols_in_a_subcircuit():
    circuit, observable = problem(subcircuit(cirq.PhasedFSimGate(x, 0.2)(a, b)))
    plain = problem(cirq.PhasedFSimGate(2 * t, 0.2)(a, b))[0]
    found = fg.GradientSampler().gradient(circuit, observable, {x: 2 * t, t: 0.15}).gradient
    assert found == pytest.approx(reference.gradient(plain, observable, {"t": 0.15}), abs=1e-9)


def test_conditions_tags_and_empty_moments_are_kept():
    def circuit(v):
        inner = subcircuit(cirq.ry(v)(a)).with_classical_controls("k").with_tags("mine")
        moments = cirq.Moment(cirq.measure(b, key="k")), cirq.Moment(), cirq.Moment(inner)
        return cirq.FrozenCircuit(*moments, tags=["whole"])

    assert substitute(circuit(sympy.sin(real_x)), {"x": t}) == circuit(sympy.sin(t))


def test_formulas_in_a_bare_expression():
    formulas = {"x": positive_y + 1, "y": 2 * t}
    assert substitute_in_expression(sympy.sin(real_x) * x, formulas) == sympy.sin(2 * t + 1) * (
        2 * t + 1
    )
    with pytest.raises(ValueError, match="loop"):
        substitute_in_expression(x, {"x": positive_y, "y": 2 * real_x})


def test_an_expression_is_called_by_its_noun():
    with pytest.raises(ValueError, match=r"The coefficient log\(x\) has no real"):
        Expression(sympy.log(x), noun="coefficient").value({"x": -1})
