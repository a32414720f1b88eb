"""The time and memory of a rehearsal on the virtual Willow, and the bias that it shows.

    python benchmarks/rehearsal.py [chain | qaoa | hubbard | hubbard2]

Each runs in a fresh process, with the guide's options and no budget. Times are CPU times. With no
argument, it runs all but the last, which has two layers and takes much longer.
"""

import itertools
import logging
import resource
import sys
import time
import warnings

import cirq
import numpy as np
import openfermion
import sympy
from markdown_table import header, row
from mitigation_problems import chain
from sharing_problems import couplers, qaoa
from weber import in_fresh_process

import cirq_fsimgrad as fg

GUIDE = {"place": True, "compensate": "auto", "merge": True, "mitigation": "auto"}


def hubbard_chain(sites, layers):
    """The half-filled Fermi-Hubbard chain at U = 4, with the ansatz of arXiv:2112.02025.

    Givens rotations prepare the ground state at U = 0. Each layer then has one angle for the
    repulsion, and one each for the hopping on even and on odd bonds.
    """
    up, down = cirq.LineQubit.range(sites), cirq.LineQubit.range(sites, 2 * sites)
    bonds = [*itertools.pairwise(up), *itertools.pairwise(down)]
    _, orbitals = np.linalg.eigh(-np.eye(sites, k=1) - np.eye(sites, k=-1))
    network = openfermion.slater_determinant_preparation_circuit(orbitals.T[: sites // 2])
    circuit = cirq.Circuit(cirq.X.on_each(up[: sites // 2], down[: sites // 2]))
    for (i, j, angle, phase), line in itertools.product(itertools.chain(*network), (up, down)):
        circuit.append([cirq.givens(angle).on(line[i], line[j]), cirq.rz(phase).on(line[j])])
    for layer in range(layers):
        repulsion, *hoppings = sympy.symbols(f"u{layer} even{layer} odd{layer}")
        circuit.append(fg.FSimGate(0, -repulsion).on_each(zip(up, down, strict=True)))
        for parity, hopping in enumerate(hoppings):
            own = [bond for bond in bonds if bond[0].x % sites % 2 == parity]
            circuit.append(fg.FSimGate(hopping / 2, 0).on_each(own))
    energy = sum((1 - cirq.Z(a)) * (1 - cirq.Z(b)) for a, b in zip(up, down, strict=True))
    energy -= sum(cirq.X(a) * cirq.X(b) + cirq.Y(a) * cirq.Y(b) for a, b in bonds) / 2
    return circuit, energy, dict.fromkeys(sorted(cirq.parameter_names(circuit)), 0.5)


PROBLEMS = {
    "chain": lambda: chain(cirq.LineQubit.range(50), 4, True, np.random.default_rng(0)),
    "qaoa": lambda: qaoa(couplers("rainbow"), 1, signs=True),
    "hubbard": lambda: hubbard_chain(8, 1),
    "hubbard2": lambda: hubbard_chain(8, 2),
}


def rehearse(name):
    logging.disable()
    warnings.simplefilter("ignore")
    problem, start = PROBLEMS[name](), time.process_time()
    engine = fg.virtual_engine("willow_pink")
    sampler = fg.GradientSampler.from_engine(engine, "willow_pink", progress=False, **GUIDE)
    try:
        result = sampler.gradient(*problem)
    except ValueError as refusal:
        return name, f"{time.process_time() - start:.0f}", "", str(refusal), "", "", ""
    seconds = time.process_time() - start
    gibibytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    exact, plain, mitigated = (
        np.array(list(each.gradient.values()))
        for each in (
            fg.GradientSampler(progress=False).gradient(*problem),
            result.unmitigated,
            result,
        )
    )
    errors = (np.linalg.norm(each - exact) / np.linalg.norm(exact) for each in (plain, mitigated))
    costs = f"{seconds:.0f}", f"{gibibytes:.1f}", result.simulation
    return name, *costs, f"{result.cost.shifted_circuits:,}", *(f"{e:.1%}" for e in errors)


if __name__ == "__main__":
    columns = "seconds", "GiB", "`result.simulation`", "shifted circuits", "plain", "mitigated"
    header("A rehearsal on Willow", "work", *columns)
    for name in sys.argv[1:] or list(PROBLEMS)[:-1]:
        row(*in_fresh_process(rehearse, name))
