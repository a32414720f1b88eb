"""Shows what a gradient loses as its measured calibration ages, and so what a repeated fit gains.

    python benchmarks/remeasuring.py [--problems 6] [--first-seed 0] [--drift 1]

Each problem has its own drifting Willow, which `calibration="measure"` fits once. The gradient is
then taken with endless shots at several ages of that fit. The drift has the same statistics at all
times, so a fit that is repeated later gives the errors of the first ages again.
"""

import argparse
import dataclasses
import functools
import warnings

import numpy as np
from markdown_table import header, row
from mitigation_problems import chain, random_line, with_endless_shots

import cirq_fsimgrad as fg
from cirq_fsimgrad.backends.simulator_introspection import simulator_inside

PROCESSOR = "willow_pink"
AGES = {"at once": 0, "4 minutes": 240, "1 hour": 3600, "5 hours": 18_000}
TECHNIQUES = {"extrapolate": True, "readout": True, "echoes": True}
MITIGATIONS = {"none": fg.Mitigation(**TECHNIQUES), "4": fg.Mitigation(**TECHNIQUES, twirls=4)}


def errors(seed, drift):
    """Returns the fit's seconds, and relative errors by mitigation: at each age, and of shots."""
    rng = np.random.default_rng(seed)
    problem = chain(random_line(PROCESSOR, 4, rng), 1, seed % 2, rng)
    exact = np.array(list(fg.GradientSampler().gradient(*problem).gradient.values()))
    typical = fg.Imperfections.typical(PROCESSOR)
    sizes = dataclasses.replace(
        typical,
        phase_drift_rad=drift * typical.phase_drift_rad,
        detuning_drift_khz=drift * typical.detuning_drift_khz,
    )
    engine = fg.virtual_engine(PROCESSOR, seed=seed, imperfections=sizes)
    sampler = functools.partial(fg.GradientSampler.from_engine, engine, PROCESSOR, progress=False)
    measuring = sampler(calibration="measure")
    first = measuring.gradient(*problem, shots=100, wrt=[]).cost.seconds
    price = first - measuring.plan(*problem, shots=100, wrt=[]).cost.seconds

    chip, waited = simulator_inside(engine.get_processor(PROCESSOR)), 0
    table = np.zeros((len(MITIGATIONS), len(AGES) + 1))
    for j, age in enumerate(AGES.values()):
        engine.clock.wait(age - waited)
        waited = age
        for i, mitigation in enumerate(MITIGATIONS.values()):
            aged = sampler(calibration=measuring.measured_calibration, mitigation=mitigation)
            result, variance = with_endless_shots(aged, problem, chip)
            table[i, j] = np.linalg.norm(list(result.gradient.values()) - exact)
            table[i, -1] = np.sqrt(variance / 10)
    return price, table / np.linalg.norm(exact)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--drift", type=float, default=1, help="as a multiple of the typical")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(given.first_seed, given.first_seed + given.problems)
    prices, tables = zip(*(errors(seed, given.drift) for seed in seeds), strict=True)
    title = f"Median relative error by the age of a fit that takes {np.median(prices):.0f} s"
    header(title, "twirls", *AGES, "noise of 10⁷ shots")
    for name, medians in zip(MITIGATIONS, np.median(tables, axis=0), strict=True):
        row(name, *(f"{each:.1%}" for each in medians))


if __name__ == "__main__":
    main()
