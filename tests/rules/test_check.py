import numpy as np
import pytest
import scipy.linalg

from cirq_fsimgrad.rules import build_rule, check_rule
from tests.rules import generators as g


def two_term_rule(omega):
    return [1, -1], [scipy.linalg.expm(sign * -0.25j * np.pi * omega) for sign in (1, -1)]


def test_global_phases_and_offsets_are_free():
    coefficients, (plus, minus) = two_term_rule(g.X)
    assert check_rule(g.X + 5 * g.ONE, coefficients, [1j * plus, np.exp(0.3j) * minus]) is None


def test_a_constant_takes_a_rule_that_cancels():
    assert check_rule(0 * g.ONE, [1, -1], [g.X, np.exp(0.3j) * g.X]) is None
    with pytest.raises(ValueError, match="does not give the derivative"):
        check_rule(g.ONE, *two_term_rule(g.X))


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("factor", [-1, 2, 0, 1 + 1e-7])
def test_wrong_coefficients(scale, factor):
    coefficients, shifts = two_term_rule(g.X)
    with pytest.raises(ValueError, match="does not give the derivative"):
        check_rule(scale * g.X, scale * factor * np.array(coefficients), shifts)


def test_the_two_term_rule_is_refused_for_three_levels():
    with pytest.raises(ValueError, match="does not give the derivative"):
        check_rule(g.THETA, *two_term_rule(g.THETA))


@pytest.mark.parametrize("row", [0, 100, 255])
def test_one_wrong_entry_of_the_widest_generator_is_seen(row):
    omega = g.singlet("ijab")
    rule = build_rule(omega)
    check_rule(omega, rule.coefficients, rule.shifts)
    omega[row, row] += 1e-7
    with pytest.raises(ValueError, match="does not give the derivative"):
        check_rule(omega, rule.coefficients, rule.shifts)


def test_a_real_rule_passes_only_as_one():
    rule = build_rule(g.GIVENS, assume_real=True)
    check_rule(g.GIVENS, rule.coefficients, rule.shifts, assume_real=True)
    with pytest.raises(ValueError, match="does not give the derivative"):
        check_rule(g.GIVENS, rule.coefficients, rule.shifts)
    with pytest.raises(ValueError, match="real rotation"):
        check_rule(g.X, *two_term_rule(g.X), assume_real=True)


def test_a_real_rule_must_hold_when_the_qubit_is_entangled():
    # YρY - (XρX + ZρZ) + ρ vanishes on symmetric ρ, but not on the blocks of an entangled state.
    coefficients, shifts = two_term_rule(g.Y)
    coefficients, shifts = [*coefficients, 1, -1, -1, 1], [*shifts, g.Y, g.X, g.Z, g.ONE]
    for rho in (g.ONE, g.X, g.Z):
        total = sum(c * s @ rho @ s.conj().T for c, s in zip(coefficients, shifts, strict=True))
        np.testing.assert_allclose(total, -1j * (g.Y @ rho - rho @ g.Y), atol=1e-14)
    with pytest.raises(ValueError, match="does not give the derivative"):
        check_rule(g.Y, coefficients, shifts, assume_real=True)


@pytest.mark.parametrize(
    ("coefficients", "shifts", "message"),
    [
        ([np.nan], [g.X], "does not give the derivative"),
        ([1, 1], [g.X, 2 * g.X], "shift 1 is not"),
        ([1], [np.nan * g.X], "shift 0 is not"),
    ],
)
def test_malformed_rules(coefficients, shifts, message):
    with pytest.raises(ValueError, match=message):
        check_rule(g.X, coefficients, shifts)
