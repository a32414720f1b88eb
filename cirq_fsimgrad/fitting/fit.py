"""Measures the five angles of a native gate on many pairs at once."""

import datetime
import functools
import os
from collections.abc import Iterable, Iterator, Sequence

import cirq

from cirq_fsimgrad.calibration import FSimAngles, FSimCalibration, ideal_angles
from cirq_fsimgrad.calibration.native_gates import check_gate_name
from cirq_fsimgrad.calibration.pairs import Pair, listing, pair_name, sorted_pair
from cirq_fsimgrad.checks import whole_number
from cirq_fsimgrad.diagnostics import warn
from cirq_fsimgrad.fitting import design
from cirq_fsimgrad.fitting.circuits import parallel_groups
from cirq_fsimgrad.fitting.estimate import PairFit
from cirq_fsimgrad.fitting.sweeps import Sweeps, sweeps_on
from cirq_fsimgrad.progress import progress_bar

_MIN_SHOTS_A_PAIR = 5_000
_POOR_MISFIT = 2.0
_POOR_STDERR = 0.1


def fit_fsim(
    sampler: cirq.Sampler,
    pairs: Iterable[Sequence[cirq.Qid]],
    *,
    gate: str,
    shots: int,
    max_parallel: int | None = None,
    progress: bool = True,
    journal: str | os.PathLike[str] | None = None,
) -> FSimCalibration:
    """Measures θ, φ, ζ, χ and γ of the native gate on each pair, with standard errors.

    Pairs that share no qubit run side by side, in five sweeps that repeat the gate ever more often
    to amplify its errors. Readout error and decoherence are fitted along with the angles. A
    warning names any pair whose data the model cannot describe.

    If a job fails or is interrupted, the exception's `partial_result` holds the fit to the
    shots already taken. On an Engine, jobs are checked, retried and recorded as a gradient's are.

    Args:
        sampler: Any sampler that runs circuits as written, such as `engine.get_sampler(name)`.
            A `GradientSampler.from_engine` will do: its compensation is not applied.
        pairs: The pairs, in either order. They may share qubits.
        gate: "sycamore", "sqrt_iswap" or "cz".
        shots: The most shots to spend on each pair, at least 5,000.
        max_parallel: The most pairs in one circuit. Use 1 on a simulator, such as qsim, that keeps
            all the qubits in one state.
        progress: Whether a run that lasts over two seconds shows a bar.
        journal: On an Engine, a file that records the jobs and their results. The same call with
            the same journal gives the same fit, and pays only for what is missing.
    """
    if not isinstance(sampler, cirq.Sampler):
        raise TypeError(
            "sampler must be a cirq.Sampler, such as engine.get_sampler(name), got"
            f" {type(sampler).__name__}."
        )
    check_gate_name(gate)
    if (shots := whole_number(shots, "shots")) < _MIN_SHOTS_A_PAIR:
        raise ValueError(f"shots must be at least {_MIN_SHOTS_A_PAIR:,} a pair, got {shots}.")
    limit = None if max_parallel is None else whole_number(max_parallel, "max_parallel")
    groups = parallel_groups({sorted_pair(pair) for pair in pairs}, limit)
    if not groups:
        raise ValueError("pairs is empty. Give at least one, as [(a, b)].")
    sweeps = sweeps_on(sampler, gate, groups, shots, journal)
    calibration, problems = run_fit(sweeps, gate, groups, shots, progress)
    for text in problems:
        warn(text, RuntimeWarning)
    return calibration


def run_fit(
    sweeps: Sweeps, gate: str, groups: Sequence[list[Pair]], shots: int, progress: bool
) -> tuple[FSimCalibration, list[str]]:
    """Measures each group of pairs in turn. Returns the fit, and what to warn of."""
    ideal = ideal_angles(gate)
    fits: dict[Pair, PairFit] = {}
    rounds = len(groups) * len(design.ROUNDS)
    try:
        with progress_bar("fit_fsim", "sweep", rounds, shown=progress) as bar:
            for group in groups:
                for fitted in _rounds(sweeps, ideal, group, shots):
                    fits.update(fitted)
                    bar.update()
    except (Exception, KeyboardInterrupt) as error:
        if fits:
            partial = _calibration(fits, gate, "fit_fsim, unfinished", sweeps.date)
            vars(error)["partial_result"] = partial
            error.add_note(f"The fit so far, on {len(fits)} pairs, is this error's partial_result.")
        raise
    sweeps.finish()
    calibration = _calibration(fits, gate, f"fit_fsim with {shots:,} shots a pair", sweeps.date)
    return calibration, list(_problems(fits, calibration))


def _rounds(
    sweeps: Sweeps, ideal: FSimAngles, group: list[Pair], shots: int
) -> Iterator[dict[Pair, PairFit]]:
    """Measures pairs that share no qubit, and yields their fits after each round."""
    fits = [PairFit(ideal) for _ in group]
    for fit_round in design.ROUNDS:
        choose = functools.partial(
            design.choose_settings, fits, fit_round, fit_round.repetitions(shots)
        )
        settings, counts = sweeps.measure(group, fit_round, choose)
        for fit, pair_settings, pair_counts in zip(fits, settings, counts, strict=True):
            fit.add(pair_settings, pair_counts)
        yield dict(zip(group, fits, strict=True))


def _calibration(
    fits: dict[Pair, PairFit], gate: str, source: str, date: datetime.datetime
) -> FSimCalibration:
    angles = {pair: fit.angles() for pair, fit in fits.items()}
    return FSimCalibration(angles, gate=gate, source=source, date=date)


def _problems(fits: dict[Pair, PairFit], calibration: FSimCalibration) -> Iterator[str]:
    if misfits := [
        f"{pair_name(pair)} (reduced chi-squared {fit.misfit:.1f})"
        for pair, fit in fits.items()
        if fit.misfit > _POOR_MISFIT
    ]:
        yield (
            f"No steady, noisy fSim gate explains the data of {listing(misfits)}. Their error bars"
            " are widened, but may still be too small. Look for drift, leakage or crosstalk."
        )
    if vague := [
        pair_name(pair)
        for pair, angles in calibration.items()
        if max(angles.theta_stderr or 0, angles.phi_stderr or 0) > _POOR_STDERR
    ]:
        yield (
            f"theta or phi is uncertain by more than {_POOR_STDERR} rad on {listing(vague)}. Spend"
            " more shots, or check that those qubits work."
        )
