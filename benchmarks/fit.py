"""The error of fit_fsim on Cirq's virtual processors, and of Cirq's XEB at equal shots.

python benchmarks/fit.py chip       every pair
python benchmarks/fit.py engine     a few pairs, through the virtual Engine itself
python benchmarks/fit.py xeb        a few pairs, beside XEB

Except under `engine`, shots are drawn from the exact outcome probabilities under the virtual
machine's noise model, by a sampler that the tests check against Cirq's density-matrix simulator.
"""

import argparse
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

sys.path.insert(0, str(pathlib.Path(__file__).parents[1]))
from tests.fitting.test_fit_samplers import PairSampler, device_noise  # noqa: E402

SHOTS = 200_000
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


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("mode", choices=["chip", "engine", "xeb"])
    parser.add_argument("--pairs", type=int, default=2, help="pairs a gate, drawn at random")
    parser.add_argument("--depths", type=int, nargs="+", default=[3, 23, 43, 63, 83], help="XEB's")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()

    for processor, gate in CASES:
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
