"""The error of fit_fsim on Cirq's virtual processors, and of Cirq's XEB at equal shots.

python benchmarks/fit.py chip       every pair
python benchmarks/fit.py engine     a few pairs, through the virtual Engine itself
python benchmarks/fit.py xeb        a few pairs, beside XEB
python benchmarks/fit.py typical    random pairs, each on another chip with typical imperfections

Under `chip` and `xeb`, shots are drawn from the exact outcome probabilities under the virtual
machine's noise model, by a sampler that the tests check against Cirq's density-matrix simulator.
"""

import argparse
import dataclasses
import pathlib
import sys
import time

import cirq
import cirq_google
import numpy as np
from cirq.experiments import random_quantum_circuit_generation as random_circuits
from cirq.experiments import xeb_fitting, xeb_sampling

import cirq_fsimgrad as fg
from cirq_fsimgrad.calibration import native_gate
from cirq_fsimgrad.calibration.angles import nearest_equivalent
from cirq_fsimgrad.fitting.fit import run_fit
from cirq_fsimgrad.fitting.schedule import Schedule
from cirq_fsimgrad.fitting.sweeps import Sweeps
from cirq_fsimgrad.simulators.virtual.simulator import NoisySweepSimulator

sys.path.insert(0, str(pathlib.Path(__file__).parents[1]))
from tests.fitting.chip_truth import errors_and_stderrs, true_angles  # noqa: E402
from tests.fitting.test_fit_samplers import PairSampler, device_noise  # noqa: E402

SHOTS = 200_000
MOMENTS = np.linspace(0.05, 0.95, 10)  # When the truth is read, as shares of the fit's time.
CASES = [("weber", "sycamore"), ("weber", "sqrt_iswap"), ("willow_pink", "cz")]
XEB_CIRCUITS = 20


def xeb(sampler, pair, gate, depths, seed):
    """Cirq's XEB characterisation of all five angles, starting from the ideal gate."""
    native = native_gate(gate)
    circuits = random_circuits.generate_library_of_2q_circuits(
        XEB_CIRCUITS, native, max_cycle_depth=max(depths), q0=pair[0], q1=pair[1], random_state=seed
    )
    samples = xeb_sampling.sample_2q_xeb_circuits(
        sampler,
        circuits,
        depths,
        repetitions=SHOTS // (XEB_CIRCUITS * len(depths)),
        progress_bar=None,
    )
    options = xeb_fitting.XEBPhasedFSimCharacterizationOptions().with_defaults_from_gate(native)
    family = cirq.GateFamily(native)
    symbolic = [xeb_fitting.parameterize_circuit(c, options, family) for c in circuits]
    result = xeb_fitting.characterize_phased_fsim_parameters_with_xeb_by_pair(
        samples, symbolic, depths, options
    )
    return fg.FSimCalibration.from_xeb(result, gate)[pair]


def errors(found, truth, pairs):
    """(pairs, 2): the errors in θ and φ, in mrad."""
    return 1e3 * np.array(
        [(found[p].theta - truth[p].theta, found[p].phi - truth[p].phi) for p in pairs]
    )


def rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def report(label, gaps, seconds):
    (theta, phi), worst = rms(gaps), np.abs(gaps).max(axis=0)
    print(
        f"  {label:9} rms θ {theta:6.2f}, φ {phi:6.2f} mrad; worst θ {worst[0]:6.2f},"
        f" φ {worst[1]:6.2f} mrad; {seconds / len(gaps):.1f} s of CPU a pair",
        flush=True,
    )


def on_typical_chips(processor, gate, args):
    """Prints the errors in mrad, and the share of them within two standard errors."""
    sizes = fg.Imperfections() if args.plain else fg.Imperfections.typical(processor)
    drifts = {n: args.drift * getattr(sizes, n) for n in ("phase_drift_rad", "detuning_drift_khz")}
    sizes = dataclasses.replace(sizes, **drifts)
    properties = cirq_google.engine.load_device_noise_properties(processor)
    pairs = fg.FSimCalibration.from_processor(processor, gate).pairs
    angles, pulses, warned, start = [], [], 0, time.process_time()
    for seed in range(args.seed, args.seed + args.pairs):
        pair = pairs[np.random.default_rng(seed).integers(len(pairs))]
        sampler = NoisySweepSimulator(properties, seed=seed, imperfections=sizes)
        schedule = Schedule(gate, frozenset([pair]), args.shots, is_steady=args.steady)
        fitted, problems = run_fit(Sweeps(sampler, schedule), progress=False)
        warned += bool(problems)
        for seconds in MOMENTS * sampler.clock.seconds:
            truth = true_angles(sampler.chip, pair, gate, seconds, fitted[pair])
            angles.append(errors_and_stderrs(fitted[pair], truth))
        for qubit, amplitude in fitted.amplitudes.items():
            error = amplitude - sampler.chip.amplitude(qubit)
            pulses.append([[error], [fitted.amplitude_stderrs[qubit]]])
    print(
        f"{processor}, {gate}: {warned} of {args.pairs} pairs warn; {sampler.clock.seconds:.0f} s"
        f" of the processor and {(time.process_time() - start) / args.pairs:.1f} s of CPU a pair"
    )
    for label, rows in (("θ, φ, ζ, χ, γ", angles), ("amplitude", pulses)):
        if rows:
            gaps, stderrs = 1e3 * np.swapaxes(rows, 0, 1)
            within = 100 * np.mean(np.abs(gaps) < 2 * stderrs, axis=0)
            print(
                f"  {label}: rms error {rms(gaps).round(2)}, rms stderr {rms(stderrs).round(2)},"
                f" within two {within.round()}%",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("mode", choices=["chip", "engine", "xeb", "typical"])
    parser.add_argument("--pairs", type=int, default=2, help="pairs a gate, drawn at random")
    parser.add_argument("--depths", type=int, nargs="+", default=[3, 23, 43, 63, 83], help="XEB's")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--shots", type=int, default=100_000, help="a pair, under typical")
    parser.add_argument("--drift", type=float, default=1, help="multiplies the typical drift")
    parser.add_argument("--steady", action="store_true", help="under typical, fit no drift")
    parser.add_argument("--plain", action="store_true", help="under typical, use Cirq's model")
    args = parser.parse_args()

    for processor, gate in CASES:
        if args.mode == "typical":
            on_typical_chips(processor, gate, args)
            continue
        truth = fg.FSimCalibration.from_processor(processor, gate)
        pairs = truth.pairs
        if args.mode != "chip":
            order = np.random.default_rng(args.seed).permutation(len(pairs))
            pairs = [pairs[i] for i in order[: args.pairs]]
        sampler = PairSampler(device_noise(processor), args.seed)
        if args.mode == "engine":
            sampler = cirq_google.engine.create_default_noisy_quantum_virtual_machine(
                processor, simulator_class=cirq.DensityMatrixSimulator, seed=args.seed
            ).get_sampler(processor)
        print(f"{processor}, {gate}: {len(pairs)} pairs, {SHOTS:,} shots each", flush=True)

        start = time.process_time()
        fitted = fg.fit_fsim(sampler, pairs, gate=gate, shots=SHOTS, progress=False)
        ours = errors(fitted, truth, pairs)
        report("fit_fsim", ours, time.process_time() - start)
        stderrs = 1e3 * np.array([(fitted[p].theta_stderr, fitted[p].phi_stderr) for p in pairs])
        print(f"  rms stderr of θ and φ: {rms(stderrs).round(2)} mrad")
        theta, phi = rms(ours / stderrs)
        print(f"  rms of error / stderr: θ {theta:.2f}, φ {phi:.2f}", flush=True)

        if args.mode == "xeb":
            start = time.process_time()
            found = {
                p: xeb(sampler, p, gate, args.depths, args.seed + i) for i, p in enumerate(pairs)
            }
            # Several sets of angles give one matrix: credit XEB with the set nearest the truth.
            found = {p: nearest_equivalent(found[p], truth[p]) for p in pairs}
            theirs = errors(found, truth, pairs)
            report("XEB", theirs, time.process_time() - start)
            print(f"  XEB's errors by pair: {np.round(theirs, 1).tolist()}")
            print(
                f"  fit_fsim / XEB, rms over θ and φ: {rms(ours.ravel()) / rms(theirs.ravel()):.3f}"
            )


if __name__ == "__main__":
    main()
