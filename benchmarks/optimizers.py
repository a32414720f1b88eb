"""How near each optimiser gets to the least energy for the same processor time.

Run: python benchmarks/optimizers.py [check] [chain] [others] [qaoa] [hydrogen] [noisy]

With no section it runs them all, in about half an hour. A gap is the noiseless energy at the
result's parameters, by Cirq's simulation, above the problem's floor. Every optimiser has the same
random starts, none of which was used to choose a setting.

The default optimiser runs the chain on a virtual Engine. The others make hundreds of calls, so they
run on `AtEnginePrices`, as do the small problems. The section `check` compares the two.
"""

import sys

import numpy as np
from markdown_table import header, row
from optimizers_problems import AtEnginePrices, heisenberg_chain, hydrogen, on_engine, qaoa

import cirq_fsimgrad as fg
from cirq_fsimgrad.tuning.optimizers import SPSA

STARTS, FEWER_STARTS, NOISY_STARTS = 9, 5, 3
BUDGETS = 600, 3500
TARGETS = {600: 1, 3500: 0.5}

# Found by a cross-entropy search over all of these settings, on a model of this chain with Gaussian
# shot noise and the same prices. The number of steps sets the shots a step. SPSA's own defaults are
# those of such a search too, and did as well there, so at 600 s the better of the two counts.
TUNED_SPSA = {
    600: {"optimizer": SPSA(6, 0.14, 0.06, 0.58, 0.32), "learning_rate": 0.089, "steps": 85},
    3500: {"optimizer": SPSA(5, 0.1, 0.03, 0.63, 1.02), "learning_rate": 0.073, "steps": 562},
}
COLUMNS = "optimiser", "seconds", "median gap", "least", "most", "steps", "each start's gap"


def median_gap(label, problem, sampler_for, seconds, starts=STARTS, **options):
    """Prints the row of one optimiser."""
    gaps, steps = [], []
    for number in range(starts):
        arguments = problem.circuit, problem.hamiltonian, problem.start(number)
        sampler = sampler_for(problem.processor, number)
        result = fg.minimize(sampler, *arguments, seconds=seconds, progress=False, **options)
        assert 0.95 * seconds < result.cost.seconds <= seconds
        gaps.append(problem.gap(result.params))
        steps.append(len(result.history))
    each = " ".join(f"{gap:.2g}" for gap in gaps)
    row(label, seconds, np.median(gaps), min(gaps), max(gaps), int(np.median(steps)), each)
    return np.median(gaps)


def check():
    header(
        "The stand-in beside the virtual Engine, on SPSA's call of ten points in 5.8 s",
        *("sampler", "seconds", "shots", "mean error bar", "rms error / error bar"),
    )
    problem = heisenberg_chain()
    calls = [[problem.start(100 + 10 * call + i) for i in range(10)] for call in range(6)]
    exact = np.array([[problem.energy(point) for point in points] for points in calls])
    figures = []
    for label, sampler_for in [("virtual Engine", on_engine), ("stand-in", AtEnginePrices)]:
        sampler, options = sampler_for("weber", 0), {"shots": None, "seconds": 5.8, "wrt": []}
        found = [
            sampler.gradient(problem.circuit, problem.hamiltonian, p, **options) for p in calls
        ]
        errors = np.array([each.value_stderr for each in found])
        pulls = (np.array([each.value for each in found]) - exact) / errors
        cost, pull = found[0].cost, np.sqrt(np.mean(pulls**2))
        row(label, cost.seconds, cost.shots, errors.mean(), pull)
        figures.append([cost.seconds, cost.shots, errors.mean()])
        assert 0.7 < pull < 1.3
    np.testing.assert_allclose(*figures, rtol=0.04)


def chain():
    problem, ratios = heisenberg_chain(), {}
    header(f"The Heisenberg chain with no gate noise, from {STARTS} starts", *COLUMNS)
    for seconds in BUDGETS:
        ours = median_gap("default", problem, on_engine, seconds)
        best = median_gap("SPSA, tuned", problem, AtEnginePrices, seconds, **TUNED_SPSA[seconds])
        if seconds == BUDGETS[0]:
            best = min(best, median_gap("SPSA", problem, AtEnginePrices, seconds, optimizer="spsa"))
        ratios[seconds] = ours / best
    header("The default's median gap over the best SPSA's", "seconds", "ratio", "target", "met")
    for seconds, ratio in ratios.items():
        row(seconds, ratio, f"at most {TARGETS[seconds]}", ratio <= TARGETS[seconds])


def others():
    header("The other optimisers on that chain, with their defaults", *COLUMNS)
    for name in ("adam", "rotosolve"):
        median_gap(name, heisenberg_chain(), AtEnginePrices, BUDGETS[0], optimizer=name)


def small(title, problem):
    header(f"{title}, from {FEWER_STARTS} starts; the floor is {problem.floor:.5f}", *COLUMNS)
    for name in (None, "adam", "rotosolve", "spsa"):
        median_gap(name or "default", problem, AtEnginePrices, 200, FEWER_STARTS, optimizer=name)


def noisy():
    problem = heisenberg_chain("willow_pink")
    header(
        f"The chain under Willow's noise, mitigated, in 3,500 s; the floor is {problem.floor:.3f}",
        *("start", "steps", "gap", "noiseless energy", "result.value"),
    )
    engine = fg.virtual_engine("willow_pink")
    for number in range(NOISY_STARTS):
        options = {"mitigation": "auto", "seed": number, "progress": False}
        sampler = fg.GradientSampler.from_engine(engine, "willow_pink", **options)
        arguments = problem.circuit, problem.hamiltonian, problem.start(number)
        result = fg.minimize(sampler, *arguments, seconds=3500, progress=False)
        energies = (
            f"{problem.energy(result.params):.3f}",
            f"{result.value:.3f} ± {result.value_stderr:.3f}",
        )
        row(number, len(result.history), problem.gap(result.params), *energies)


SECTIONS = {
    "check": check,
    "chain": chain,
    "others": others,
    "qaoa": lambda: small("QAOA of depth 2 on eight qubits", qaoa()),
    "hydrogen": lambda: small("H₂ in four qubits, in Ha", hydrogen()),
    "noisy": noisy,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - SECTIONS.keys():
        sys.exit(f"There is no section {min(unknown)!r}. Choose among {list(SECTIONS)}.")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
