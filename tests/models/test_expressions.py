import numpy as np
import pytest
import sympy

from cirq_fsimgrad.models.expressions import Expression

x, w = sympy.symbols("x w")


@pytest.mark.parametrize(
    ("expression", "value", "slope"),
    [
        (x, -0.5, 1),
        (-x / sympy.pi, 0.5 / np.pi, -1 / np.pi),
        (1 + w * x, -0.5, 3),
        (sympy.asin(x), -np.pi / 6, 2 / np.sqrt(3)),
        (abs(x), 0.5, -1),
        (sympy.Max(x, w) + sympy.Min(x, w) ** 2, 3.25, -1),
        (sympy.sign(x) * x, 0.5, -1),
        (sympy.Piecewise((x**2, x < 0), (x, True)), 0.25, -1),
        (sympy.atan2(x, x + 1), -np.pi / 4, 2),
        (sympy.erf(x + 0.5), 0, 2 / np.sqrt(np.pi)),
        (sympy.exp(sympy.I * x) + sympy.exp(-sympy.I * x), 2 * np.cos(0.5), 2 * np.sin(0.5)),
        (x * sympy.Symbol("x", real=True), 0.25, -1),
        (sympy.Mod(x, 2), 1.5, 1),
        (x - sympy.floor(x), 0.5, 1),
    ],
)
def test_value_and_derivative(expression, value, slope):
    compiled, values = Expression(expression), {"x": -0.5, "w": 3.0}
    assert compiled.value(values) == pytest.approx(value, abs=1e-14)
    assert compiled.partials(values, {"x"}) == {"x": pytest.approx(slope, abs=1e-14)}


def test_names_that_are_not_python():
    odd = sympy.Symbol("lambda") * sympy.sin(sympy.Symbol("θ[0] 1"))
    assert Expression(odd).partials({"lambda": 2, "θ[0] 1": 0}, {"θ[0] 1"}) == {"θ[0] 1": 2}


@pytest.mark.parametrize(
    ("expression", "at", "message"),
    [
        (sympy.asin(x), 1, "derivative by 'x'"),
        (sympy.sqrt(x), 0, "derivative by 'x'"),
        (sympy.log(x), -1, "finite value"),
        (1 / x, 0, "finite value"),
        (abs(x), 0, "not differentiable at x = 0"),
        (sympy.Max(x, 1), 1, "not differentiable"),
        (sympy.Mod(x, 2), 2, "not differentiable"),
        (sympy.Piecewise((1, x < 0), (2, True)), 0, "not differentiable"),
        (sympy.Function("f")(x), 0, "differentiable expression"),
        (sympy.I * x, 1, "real"),
    ],
)
def test_refusals(expression, at, message):
    with pytest.raises(ValueError, match=message):
        compiled = Expression(expression)
        compiled.value({"x": at})
        compiled.partials({"x": at}, {"x"})


def test_a_singular_derivative_that_is_not_asked_for_does_no_harm():
    assert Expression(w * sympy.asin(x)).partials({"x": 1, "w": 2}, {"w"}) == {"w": np.pi / 2}
