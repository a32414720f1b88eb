"""What mitigation gains and costs on the virtual processors: docs/measurements/mitigation.md.

    python benchmarks/mitigation.py [section ...]

Each problem has its own random line of qubits and random angles. Every second one runs on a
processor whose error rates have drifted from its calibration. Shots are endless: the sampler's own
compiled jobs are simulated, and it is given each outcome's expected count.
"""

import functools
import itertools
import sys
import warnings
from typing import NamedTuple

import cirq
import numpy as np
from cirq.devices.noise_utils import PHYSICAL_GATE_TAG
from markdown_table import header, row
from mitigation_models import KINDS, Comparison, on_random_model
from mitigation_problems import (
    chain,
    drifted,
    engine,
    properties,
    random_line,
    rotations,
    with_endless_shots,
)

import cirq_fsimgrad as fg
from cirq_fsimgrad.derivatives.hessian.hessian import Hessian
from cirq_fsimgrad.derivatives.metric.metric import Metric
from cirq_fsimgrad.simulators.virtual import NoisySweepSimulator

CHIPS = [
    ("willow_pink", "cz"),
    ("rainbow", "sqrt_iswap"),
    ("weber", "sqrt_iswap"),
    ("weber", "sycamore"),
]
TWO, THREE = "auto: ×1, ×3", "auto with plenty of shots: ×1, ×3, ×5"
TECHNIQUES = {
    "none": fg.Mitigation(),
    "readout": fg.Mitigation(readout=True),
    "readout, post-selection": fg.Mitigation(readout=True, post_select=True),
    TWO: fg.Mitigation(extrapolate=True, readout=True, echoes=True),
    THREE: fg.Mitigation(extrapolate=(1, 3, 5), readout=True, echoes=True),
}
SMALL, LARGE = (4, 2), (6, 4)  # Qubits and brick layers: 6 and 20 gates.
DRIFT_HZ = 100e3


class Run(NamedTuple):
    result: fg.GradientResult
    exact: np.ndarray
    variance: float

    def misses(self, result=None):
        return np.array(list((result or self.result).gradient.values())) - self.exact

    def error(self, result=None):
        return np.linalg.norm(self.misses(result)) / np.linalg.norm(self.exact)

    @property
    def warned(self):
        return any("too far" in note for note in self.result.notes)


@functools.cache
def sampler(chip, mitigation):
    processor, gate = chip
    return fg.GradientSampler.from_engine(
        engine(processor),
        processor,
        gate=gate,
        compensate=True,
        mitigation=mitigation,
        progress=False,
    )


@functools.cache
def simulator(processor, has_drifted):
    rates = drifted(processor, np.random.default_rng(1)) if has_drifted else properties(processor)
    return NoisySweepSimulator(rates)


def problem(processor, size, conserving, index):
    rng = np.random.default_rng([*size, conserving, index])
    return chain(random_line(processor, size[0], rng), size[1], conserving, rng)


def run_on(noisy, chip, mitigation, work):
    result, variance = with_endless_shots(sampler(chip, mitigation), work, noisy)
    exact = fg.GradientSampler().gradient(*work)
    return Run(result, np.array(list(exact.gradient.values())), variance)


@functools.cache
def run(chip, technique, size, conserving, index):
    work = problem(chip[0], size, conserving, index)
    return run_on(simulator(chip[0], index % 2), chip, TECHNIQUES[technique], work)


def percent(errors):
    return f"{100 * np.median(errors):.2g}%".replace("1e+02", "100")


def accuracy(size, lines, chips, techniques):
    columns = "processor", "number conserved", "plain", "mitigated", "covered", "width", "warned"
    for technique in techniques:
        header(f"{size[0]} qubits, {lines} lines, {technique}", *columns)
        for chip, conserving in itertools.product(chips, (True, False)):
            runs = [run(chip, technique, size, conserving, index) for index in range(lines)]
            misses = np.concatenate([each.misses() for each in runs])
            bars = np.concatenate([list(each.result.stderr.values()) for each in runs])
            row(
                ", ".join(chip),
                "yes" if conserving else "no",
                percent([each.error(each.result.unmitigated) for each in runs]),
                percent([each.error() for each in runs]),
                f"{np.mean(abs(misses) <= 2 * bars):.0%}",
                f"{np.linalg.norm(bars) / np.linalg.norm(misses):.1f}, "
                f"{np.median(bars) / (1.4826 * np.median(abs(misses))):.1f}",
                sum(each.warned for each in runs),
            )


def small():
    accuracy(SMALL, 16, CHIPS, [TWO, THREE])


def large():
    accuracy(LARGE, 10, [CHIPS[0], CHIPS[1], CHIPS[3]], [TWO])


def techniques():
    chips = [CHIPS[0], CHIPS[3]]
    columns = [f"{c[0]}: {what}" for c in chips for what in ("error", "shots", "seconds")]
    header("Techniques, on ten conserving problems of 4 qubits", "technique", *columns)
    for technique in TECHNIQUES:
        cells = []
        for chip in chips:
            runs, plain = (
                [run(chip, name, SMALL, True, index) for index in range(10)]
                for name in (technique, "none")
            )
            factor = np.median([a.variance / b.variance for a, b in zip(runs, plain, strict=True)])
            work = problem(chip[0], SMALL, True, 0)
            plan = sampler(chip, TECHNIQUES[technique]).plan(*work, shots=round(factor * 1e5))
            error = percent([each.error() for each in runs])
            cells += [error, f"×{factor:.3g}", f"{plan.cost.seconds:.0f}"]
        row(technique, *cells)


MATRICES = {"Hessian": Hessian(), "metric": Metric(), "block-diagonal metric": Metric(True)}
SUMMARY = "plain", "mitigated", "covered", "largest miss", "width", "warned"


def summary(comparisons):
    """The cells under `SUMMARY`. Outputs with no error bar are zero by the circuit's structure."""
    pulls = [each.pulls() for each in comparisons]
    silent = [p.max() for p, each in zip(pulls, comparisons, strict=True) if not each.warned]
    counted = np.concatenate(
        [p[each.bars > 1e-7] for p, each in zip(pulls, comparisons, strict=True)]
    )
    widths = [np.linalg.norm(e.bars) / np.linalg.norm(e.found - e.exact) for e in comparisons]
    return (
        percent([each.error(each.plain) for each in comparisons]),
        percent([each.error(each.found) for each in comparisons]),
        f"{np.mean(counted <= 2):.0%}",
        f"{max(silent, default=0):.1f}σ",
        f"{np.median(widths):.1f}",
        sum(each.warned for each in comparisons),
    )


def matrix_on(chip, derivative, index):
    rng = np.random.default_rng([4, index])
    line, kind = random_line(chip[0], 3 + (index >= 9), rng), index % 3
    circuit, observable, params = (
        rotations(line, 3, rng) if kind == 2 else chain(line, 2, kind, rng)
    )
    if isinstance(derivative, Metric):
        blocks, observable = derivative.block_diagonal, None
        exact = fg.GradientSampler().metric(circuit, params, block_diagonal=blocks)
    else:
        exact = fg.GradientSampler().hessian(circuit, observable, params)
    noisy, work = simulator(chip[0], index % 2), (circuit, observable, params)
    result, _ = with_endless_shots(sampler(chip, TECHNIQUES[TWO]), work, noisy, derivative)
    return Comparison.of(result, exact)


def matrices():
    header(
        "Nine problems of 3 qubits, and for a metric three more of 4",
        "processor",
        "matrix",
        *SUMMARY,
    )
    for (name, derivative), chip in itertools.product(MATRICES.items(), (CHIPS[0], CHIPS[2])):
        indices = range(9 if name == "Hessian" else 12)
        row(", ".join(chip), name, *summary([matrix_on(chip, derivative, i) for i in indices]))


def models():
    for name, count in (("gradient", 6), ("hessian", 3)):
        header(f"The {name} under noise models, {count} problems a row", "noise", *SUMMARY)
        for number, kind in enumerate(KINDS):
            seeds = ([3, number, index] for index in range(count))
            row(kind, *summary([on_random_model(name, kind, seed) for seed in seeds]))


class StaticDetuning(cirq.NoiseModel):
    """Each qubit's frequency is off by a fixed, random amount."""

    def __init__(self, qubits, rng):
        self._hertz = dict(zip(qubits, rng.normal(0, DRIFT_HZ, len(qubits)), strict=True))

    def noisy_moment(self, moment, system_qubits):
        gates = [op for op in moment if PHYSICAL_GATE_TAG in op.tags]
        if not gates or any(map(cirq.is_measurement, gates)):
            return moment
        seconds = 42e-9 if any(len(op.qubits) == 2 for op in gates) else 25e-9
        turns = (cirq.rz(2 * np.pi * self._hertz[q] * seconds).on(q) for q in system_qubits)
        return [moment, cirq.Moment(turns)]


def echoes():
    header("Echoes on willow_pink, ten problems of 4 qubits", "detuning", "without", "with")
    chip = CHIPS[0]
    for detuned in (False, True):
        errors = []
        for index in range(10):
            work = problem(chip[0], SMALL, False, index)
            model = StaticDetuning(sorted(work[0].all_qubits()), np.random.default_rng(index))
            noisy = NoisySweepSimulator(properties(chip[0]), extra_noise=model if detuned else None)
            choices = (fg.Mitigation(extrapolate=True, readout=True, echoes=e) for e in (0, 1))
            errors.append([run_on(noisy, chip, choice, work).error() for choice in choices])
        label = f"{DRIFT_HZ / 1e3:.0f} kHz rms" if detuned else "none"
        row(label, *map(percent, np.transpose(errors)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # The tables count them.
    sections = {f.__name__: f for f in (small, techniques, echoes, large, matrices, models)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"Unknown sections {sorted(unknown)}. Choose among {list(sections)}.")
    for section in sys.argv[1:] or sections:
        sections[section]()
