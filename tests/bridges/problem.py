"""A small circuit, its derivatives by Cirq's finite differences, and a sampler that counts."""

import warnings

import cirq
import numpy as np
import sympy

import cirq_fsimgrad as fg
from tests import reference

NAMES = ["x", "theta", "phi"]
x, theta, phi = sympy.symbols(NAMES)
a, b = cirq.GridQubit.rect(1, 2, top=4, left=3)
CIRCUIT = cirq.Circuit(
    cirq.ry(x).on(a), cirq.H(b), cirq.FSimGate(theta, phi).on(a, b), cirq.rx(x / 2).on(b)
)
OBSERVABLES = [cirq.Z(a) + 0.5 * cirq.Z(b), cirq.X(a) * cirq.Y(b)]
POINTS = np.array([[0.9, 0.4, 1.3], [-1.2, 0.8, -0.6]])


def expected(points, observables=OBSERVABLES):
    """The values (..., K) and the Jacobians (..., K, P)."""
    points = np.asarray(points, float)
    table = [
        reference.outputs(
            lambda params: np.array(
                [reference.expectation(CIRCUIT, o, params) for o in observables]
            ),
            dict(zip(NAMES, point, strict=True)),
        ).T
        for point in points.reshape(-1, 3).tolist()
    ]
    table = np.reshape(table, (*points.shape[:-1], len(observables), 4))
    return table[..., 0], table[..., 1:]


VALUES, JACOBIANS = expected(POINTS)
SQUARES_GRADIENT = 2 * np.einsum("bk,bkp->bp", VALUES, JACOBIANS)


class Counting(fg.GradientSampler):
    """Notes each call's number of rows and its differentiated symbols."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.calls, self.results = [], []

    def gradient(self, *arguments, **options):
        result = super().gradient(*arguments, **options)
        self.calls.append((len(result.value), list(result.gradient)))
        self.results.append(result)
        return result


def assert_engine_gradient(make_function, gradient_of_sum):
    """On noisy Weber, within five of the sampler's errors, and 0.06 for what mitigation leaves."""
    engine = fg.virtual_engine("weber", seed=1)
    sampler = Counting.from_engine(engine, "weber", mitigation="auto", progress=False)
    function = make_function(sampler, CIRCUIT, OBSERVABLES[1], NAMES, shots=2_000_000)
    with warnings.catch_warnings():  # The forward pass is a value in one basis.
        warnings.filterwarnings("ignore", "A value that is small, or is read in one basis")
        found = np.asarray(gradient_of_sum(function, POINTS))
    assert sampler.calls == [(2, []), (2, NAMES)]
    errors = np.transpose([sampler.results[1].stderr[name] for name in NAMES])
    assert 0 < errors.max() < 0.02
    assert np.all(np.abs(found - JACOBIANS[:, 1]) < 5 * errors + 0.06)
