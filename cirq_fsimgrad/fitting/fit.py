"""Measures the five angles of a native gate on many pairs at once, and their pulse amplitudes."""

import functools
import os
from collections.abc import Iterable, Iterator, Sequence

import cirq

from cirq_fsimgrad.backends.base import Backend
from cirq_fsimgrad.backends.engine import EngineBackend
from cirq_fsimgrad.calibration import FSimCalibration, ideal_angles
from cirq_fsimgrad.calibration.native_gates import check_gate_name
from cirq_fsimgrad.calibration.pairs import Pair, listing, pair_name, sorted_pair
from cirq_fsimgrad.checks import whole_number
from cirq_fsimgrad.diagnostics import warn
from cirq_fsimgrad.fitting import design
from cirq_fsimgrad.fitting.amplitudes import fit_amplitude
from cirq_fsimgrad.fitting.drift import DriftingFit
from cirq_fsimgrad.fitting.estimate import PairFit
from cirq_fsimgrad.fitting.schedule import PULSE_ROUND, Schedule
from cirq_fsimgrad.fitting.sweeps import Sweeps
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
    """Measures θ, φ, ζ, χ and γ of each pair's native gate, and each qubit's pulse amplitude.

    One sweep measures the amplitudes. Then pairs that are not neighbours run side by side, in five
    sweeps that repeat the gate ever more often to amplify its errors. Readout error, decoherence
    and the drift of Z phases are fitted along with the angles, and enter their standard errors. A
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
    schedule = Schedule(gate, frozenset(map(sorted_pair, pairs)), shots, max_parallel=limit)
    if not schedule.pairs:
        raise ValueError("pairs is empty. Give at least one, as [(a, b)].")
    calibration, problems = run_fit(_sweeps_on(sampler, schedule, journal), progress, partial=True)
    for text in problems:
        warn(text, RuntimeWarning)
    return calibration


def run_fit(
    sweeps: Sweeps, progress: bool, *, partial: bool = False
) -> tuple[FSimCalibration, list[str]]:
    """Measures the amplitudes, and then each group of pairs. Returns that, and what to warn of.

    With `partial`, an error carries the fit so far as its `partial_result`.
    """
    schedule = sweeps.schedule
    qubit_groups, pair_groups = schedule.qubit_groups(), schedule.pair_groups()
    fits: dict[Pair, PairFit] = {}
    pulses: dict[cirq.Qid, tuple[float, float] | None] = {}

    def so_far(source: str) -> FSimCalibration:
        known = {qubit: found for qubit, found in pulses.items() if found is not None}
        return FSimCalibration(
            {pair: fit.angles() for pair, fit in fits.items()},
            gate=schedule.gate,
            source=source,
            date=sweeps.date,
            amplitudes={qubit: amplitude for qubit, (amplitude, _) in known.items()},
            amplitude_stderrs={qubit: stderr for qubit, (_, stderr) in known.items()},
        )

    count = len(qubit_groups) + len(pair_groups) * len(schedule.rounds)
    try:
        with progress_bar("fit_fsim", "sweep", count, shown=progress) as bar:
            for qubits in qubit_groups:
                for qubit, ones in zip(qubits, sweeps.measure_pulses(qubits), strict=True):
                    pulses[qubit] = fit_amplitude(ones, PULSE_ROUND.repetitions(schedule.shots))
                bar.update()
            for group in pair_groups:
                for fitted in _rounds(sweeps, group):
                    fits.update(fitted)
                    bar.update()
    except (Exception, KeyboardInterrupt) as error:
        if partial and (fits or pulses):
            vars(error)["partial_result"] = so_far("fit_fsim, unfinished")
            error.add_note(f"The fit so far, on {len(fits)} pairs, is this error's partial_result.")
        raise
    sweeps.finish()
    calibration = so_far(f"fit_fsim with {schedule.shots:,} shots a pair")
    return calibration, list(_problems(fits, pulses, calibration))


def _sweeps_on(
    sampler: cirq.Sampler, schedule: Schedule, journal: str | os.PathLike[str] | None
) -> Sweeps:
    """Returns the way to run a fit on this sampler."""
    backend = getattr(sampler, "_backend", None)  # A GradientSampler's, from the layer above.
    if not (ours := isinstance(backend, Backend)):
        backend = EngineBackend.from_sampler(sampler, journal=journal)
    if isinstance(backend, EngineBackend):
        from cirq_fsimgrad.fitting.engine_sweeps import EngineSweeps  # Imports cirq_google.

        return EngineSweeps(backend, schedule, journal, backend_is_reused=ours)
    if journal is not None:
        raise ValueError(
            "journal= records Engine jobs. Give fit_fsim engine.get_sampler(name) or a "
            "GradientSampler.from_engine, or leave it out."
        )
    return Sweeps(sampler, schedule)


def _rounds(sweeps: Sweeps, group: tuple[Pair, ...]) -> Iterator[dict[Pair, PairFit]]:
    """Measures pairs that run together, and yields their fits after each round."""
    schedule = sweeps.schedule
    kind = PairFit if schedule.is_steady else DriftingFit
    fits = [kind(ideal_angles(schedule.gate)) for _ in group]
    for number in range(len(schedule.rounds)):
        choose = functools.partial(design.choose_settings, fits, schedule, number)
        settings, counts = sweeps.measure_gates(group, number, choose)
        for fit, pair_settings, pair_counts in zip(fits, settings, counts, strict=True):
            fit.add(pair_settings, pair_counts)
        yield dict(zip(group, fits, strict=True))


def _problems(
    fits: dict[Pair, PairFit], qubits: Iterable[cirq.Qid], calibration: FSimCalibration
) -> Iterator[str]:
    if misfits := [
        f"{pair_name(pair)} (reduced chi-squared {fit.misfit:.1f})"
        for pair, fit in fits.items()
        if fit.misfit > _POOR_MISFIT
    ]:
        yield (
            f"No steady, noisy fSim gate explains the data of {listing(misfits)}. Their error bars"
            " are widened, but may still be too small. Look for leakage, crosstalk, or a theta or"
            " phi that drifts."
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
    if unclear := [qubit for qubit in qubits if qubit not in calibration.amplitudes]:
        yield (
            f"The pulse amplitude of {listing(unclear)} is unclear, so it is left out and will not"
            " be corrected. Spend more shots, or check that those qubits work."
        )
