"""A small problem for every optimiser, on qubits that Weber has."""

import functools

import cirq
import sympy

import cirq_fsimgrad as fg
from tests import reference

theta, phi, z = sympy.symbols("theta phi z")
a, b = cirq.GridQubit.rect(1, 2, top=4, left=4)
CIRCUIT = cirq.Circuit(cirq.X(a), fg.FSimGate(theta, phi)(a, b), cirq.rz(z)(a))
ENERGY = reference.heisenberg([(a, b)])  # The singlet has the energy -3.
START = {"theta": 0.3, "phi": 0.1, "z": 0.4}
NEW = ["natural_gradient", "rotosolve", "spsa"]
SAMPLING = ["adam", *NEW]

weber = functools.cache(lambda: fg.virtual_engine("weber"))


def minimize(optimizer, observable=ENERGY, initial=START, sampler=None, circuit=CIRCUIT, **options):
    sampler = sampler or fg.GradientSampler(seed=0)
    return fg.minimize(
        sampler, circuit, observable, initial, optimizer=optimizer, progress=False, **options
    )


def energy(params):
    return reference.expectation(CIRCUIT, ENERGY, params)


class Recording(fg.GradientSampler):
    """Keeps the points and the cost of each call."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **{"seed": 0, "progress": False} | options)
        self.points, self.costs = [], []

    def gradient(self, circuit, observable, params, **options):
        result = super().gradient(circuit, observable, params, **options)
        self.points += params if isinstance(params, list) else [params]
        self.costs.append(result.cost)
        return result
