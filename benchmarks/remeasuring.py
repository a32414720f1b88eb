"""Shows what a gradient loses as its measured calibration ages, and so what a repeated fit gains.

    python benchmarks/remeasuring.py [--problems 8] [--first-seed 0] [--drift 1]

Each problem has its own drifting Willow, which `calibration="measure"` fits once. The gradient is
then taken at several ages of that fit. The drift has the same statistics at all times, so a fit
that is repeated later gives the errors of the first ages again.
"""

import argparse
import dataclasses
import warnings

import numpy as np
from markdown_table import header, row
from mitigation_problems import chain, random_line

import cirq_fsimgrad as fg

PROCESSOR = "willow_pink"
SHOTS = 2_000_000
AGES = {"at once": 0, "5 minutes": 300, "30 minutes": 1800, "5 hours": 18_000}
TECHNIQUES = {"extrapolate": True, "readout": True, "echoes": True}
MITIGATIONS = {"none": fg.Mitigation(**TECHNIQUES), "4": fg.Mitigation(**TECHNIQUES, twirls=4)}


def errors(seed, drift):
    """Returns the fit's seconds, and the relative error by mitigation and age."""
    rng = np.random.default_rng(seed)
    problem = chain(random_line(PROCESSOR, 4, rng), 1, seed % 2, rng)
    exact = np.array(list(fg.GradientSampler().gradient(*problem).gradient.values()))
    typical = fg.Imperfections.typical(PROCESSOR)
    sizes = dataclasses.replace(
        typical,
        phase_drift_rad=drift * typical.phase_drift_rad,
        detuning_drift_khz=drift * typical.detuning_drift_khz,
    )

    def sampler(age, **options):
        """Returns a sampler for the same chip, with its clock at this time."""
        engine = fg.virtual_engine(PROCESSOR, seed=seed, imperfections=sizes)
        engine.clock.wait(age)
        return fg.GradientSampler.from_engine(engine, PROCESSOR, progress=False, **options)

    measuring = sampler(0, calibration="measure")
    first = measuring.gradient(*problem, shots=100, wrt=[]).cost.seconds
    price = first - measuring.plan(*problem, shots=100, wrt=[]).cost.seconds
    table = np.zeros((len(MITIGATIONS), len(AGES)))
    for i, mitigation in enumerate(MITIGATIONS.values()):
        for j, age in enumerate(AGES.values()):
            later = sampler(
                price + age, calibration=measuring.measured_calibration, mitigation=mitigation
            )
            found = list(later.gradient(*problem, shots=SHOTS).gradient.values())
            table[i, j] = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    return price, table


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=8)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--drift", type=float, default=1, help="as a multiple of the typical")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(given.first_seed, given.first_seed + given.problems)
    prices, tables = zip(*(errors(seed, given.drift) for seed in seeds), strict=True)
    title = f"Median relative error by the age of a fit that takes {np.median(prices):.0f} s"
    header(title, "twirls", *AGES)
    for name, medians in zip(MITIGATIONS, np.median(tables, axis=0), strict=True):
        row(name, *(f"{each:.1%}" for each in medians))


if __name__ == "__main__":
    main()
