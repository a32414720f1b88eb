"""Circuits and shot cost of every method on the paper's generators, beside PennyLane's rule.

    python benchmarks/rules.py

Prints three Markdown tables: the costs, the variances measured at equal shots, and the time that
a rule takes to build.
"""

import argparse
import pathlib
import sys
import time
import warnings

import cirq
import markdown_table
import numpy as np
import openfermion as of
import sympy
from pennylane.gradients import eigvals_to_frequencies, generate_shift_rule

import cirq_fsimgrad as fg
from cirq_fsimgrad.rules import build_rule, cache, lcu_terms

sys.path.insert(0, str(pathlib.Path(__file__).parents[1]))
from tests import reference  # noqa: E402
from tests.rules import generators as g  # noqa: E402

METHODS = ["polynomial", "projector", "csa", "noncommuting", "optimal"]
COLUMNS = ["PennyLane", "lcu", *METHODS]
TAU = sympy.Symbol("tau")
SHOTS = 100_000
AMPLITUDE = 0.3 * g.THETA + 0.7 * g.PHI
MATCH = {"XX": 0.3, "YY": -0.8, "XY": 0.5, "YX": 0.1, "ZI": 0.9, "IZ": -0.4}


def generators():
    """(name, the paper's printed count, assume_real, the matrices to take the median over)."""
    rng = np.random.default_rng(0)
    gaussian = rng.normal(size=(201, 4, 4)) + 1j * rng.normal(size=(201, 4, 4))
    match = sum(c * cirq.unitary(cirq.DensePauliString(pauli)) for pauli, c in MATCH.items())
    yield "fSim θ", 4, False, [g.THETA]
    yield "fSim φ", 2, False, [g.PHI]
    yield "fSim(0.3, 0.7) amplitude", 6, False, [AMPLITUDE]
    yield "cross-resonance, b = 0.6, c = 0.3", 4, False, [g.CROSS_RESONANCE]
    yield "match-gate", 4, False, [match]
    yield "random two-qubit, median of 201", 6, False, gaussian + gaussian.conj().mT
    yield "three-qubit example", 4, False, [g.THREE_QUBIT]
    for real in (False, True):
        for kind, pieces in {"ia": 2, "iiaa": 1, "iiab": 2, "ijaa": 2, "ijab": 4}.items():
            name = f"singlet {kind}" + ", real" * real
            yield name, pieces * (2 if real else 4), real, [g.singlet(kind)]


def pennylane_rule(omega):
    """Rows of (coefficient, shift). PennyLane compares gaps exactly, so they are rounded for it."""
    levels = np.unique(np.linalg.eigvalsh(omega).round(13) + 0.0)
    gaps = np.sort(eigvals_to_frequencies(tuple(levels)))
    frequencies = gaps[np.append(True, np.diff(gaps) > 1e-9)]
    with warnings.catch_warnings(action="ignore"):
        return generate_shift_rule(tuple(frequencies))


def cost(omega, column, real):
    """Circuits, and shots relative to the least possible."""
    if column == "PennyLane":
        coefficients = pennylane_rule(omega)[:, 0]
    elif column == "lcu":
        coefficients = 2 * lcu_terms(omega)[0]
    else:
        coefficients = build_rule(omega, column, assume_real=real).coefficients
    return len(coefficients), (np.abs(coefficients).sum() / g.width(omega)) ** 2


def print_table(title, columns, rows):
    markdown_table.header(title, *columns)
    for cells in rows:
        markdown_table.row(*cells)


def cost_rows():
    for name, printed, real, matrices in generators():
        medians = (np.median([cost(m, c, real) for m in matrices], axis=0) for c in COLUMNS)
        yield name, printed, *(f"{circuits:.0f} ({shots:.2f})" for circuits, shots in medians)


class WithPennyLaneRule(fg.EvolutionGate):
    """Runs PennyLane's rule through our sampler, so that nothing but the rule differs."""

    def _shift_rules_(self, params, **_):
        terms = [
            (coefficient, fg.EvolutionGate(self.generator, params["tau"] + shift))
            for coefficient, shift in pennylane_rule(self.generator)
        ]
        return {"tau": fg.ShiftRule(terms)}


def problems():
    """(name, the circuit before, the generator, its qubits, the circuit after, the observable)."""
    q = cirq.LineQubit.range(4)
    ring = reference.heisenberg(zip(q, q[1:] + q[:1], strict=True))
    before, after = reference.scramble(q, 0), reference.scramble(q, 1)
    yield "fSim amplitude, Heisenberg ring", before, AMPLITUDE, q[1:3], after, ring
    yield "cross-resonance, Heisenberg ring", before, g.CROSS_RESONANCE, q[1:3], after, ring
    yield "three-qubit example, Heisenberg ring", before, g.THREE_QUBIT, q[:3], after, ring

    path = pathlib.Path(of.config.DATA_DIRECTORY) / "H1-Li1_sto-3g_singlet_1.45"
    active = of.MolecularData(filename=str(path)).get_molecular_hamiltonian([0], [1, 2, 5])
    energy = of.qubit_operator_to_pauli_sum(of.jordan_wigner(active))
    q = cirq.LineQubit.range(6)
    before = cirq.Circuit(cirq.X.on_each(q[:2]), fg.singlet_excitation(q, (0, 0), (2, 2), -0.1))
    after = cirq.Circuit(fg.singlet_excitation(q, (0,), (1,), 0.04))
    yield "singlet iiab, LiH in three orbitals", before, g.singlet("iiab"), q, after, energy


def variance_rows(repeats):
    """The variance as each gradient's own shots estimate it, and as the repeats scatter."""
    for name, before, omega, qubits, after, observable in problems():
        variances = []
        for k, column in enumerate(COLUMNS):
            theirs = column == "PennyLane"
            gate = (WithPennyLaneRule if theirs else fg.EvolutionGate)(omega, TAU)
            arguments = before + gate.on(*qubits) + after, observable, {"tau": 0.05}
            sampler = fg.GradientSampler(method="auto" if theirs else column, seed=k)
            results = [sampler.gradient(*arguments, shots=SHOTS) for _ in range(repeats)]
            exact = reference.gradient(*arguments)["tau"]
            errors = [(r.stderr["tau"], r.gradient["tau"] - exact) for r in results]
            variances.append(np.mean(np.square(errors), axis=0))
        unit = variances[-1][0]
        cells = (f"{within / unit:.2f} / {between / unit:.2f}" for within, between in variances)
        yield name, *cells, f"{unit:.1e}"


def time_rows():
    rng = np.random.default_rng(0)
    for name, omega in [
        ("random, 2 qubits", g.with_spectrum(rng.normal(size=4))),
        ("random, 4 qubits", g.with_spectrum(rng.normal(size=16))),
        ("9 levels, 6 qubits", g.with_spectrum(np.resize(rng.normal(size=9), 64))),
        ("singlet ijab, 8 qubits", g.singlet("ijab")),
        ("random, 8 qubits", g.with_spectrum(rng.normal(size=256))),
    ]:
        seconds = [min(timed(omega, method, True) for _ in range(3)) for method in METHODS]
        seconds.append(min(timed(omega, "optimal", False) for _ in range(20)))
        yield name, *(f"{float(f'{1e3 * s:.2g}'):g}" for s in seconds)


def timed(omega, method, fresh):
    if fresh:
        cache.cache_for(omega).clear()
    start = time.perf_counter()
    build_rule(omega, method)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=400, help="gradients for each variance")
    repeats = parser.parse_args().repeats
    print_table("Circuits (shot cost)", ["generator", "paper", *COLUMNS], cost_rows())
    print_table(
        f"Variance, from the shots / from {repeats} repeats, at {SHOTS} shots a gradient",
        ["gate and observable", *COLUMNS, "unit"],
        variance_rows(repeats),
    )
    print_table("Milliseconds to build a rule", ["generator", *METHODS, "cached"], time_rows())


if __name__ == "__main__":
    main()
