"""What is refused, and what the user is told, before any job is sent. Imports cirq_google."""

from __future__ import annotations

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable
from typing import Any

import cirq

from cirq_fsimgrad.backends.engine.differences import why_paid_again
from cirq_fsimgrad.backends.engine.duration import circuit_micros
from cirq_fsimgrad.backends.engine.errors import CircuitTooLongError
from cirq_fsimgrad.backends.engine.journal import Description, Journal, job_keys
from cirq_fsimgrad.backends.engine.setups import Setup
from cirq_fsimgrad.calibration.google import characterized_pairs
from cirq_fsimgrad.calibration.pairs import listing, pair_name
from cirq_fsimgrad.compiler.target import GATES

_log = logging.getLogger(__name__)

SubjectsAndFacts = Callable[[], tuple[list[str], dict[str, Any]]]
"""Gives the `subjects` and `facts` of a `Description`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Work:
    """Jobs that the journal holds under one name: a round of a gradient, or a group of a fit.

    Attributes:
        key: That name.
        jobs: How many there are.
        key_under: Gives the name that the same jobs have under any setting.
        describe: Gives its description, which only a journal in a file needs.
        is_shared: Whether `share_circuits=False` would give it other circuits.
    """

    key: str
    jobs: int
    key_under: Callable[[list[Any]], str]
    describe: Callable[[], Description]
    is_shared: bool = False


class Preflight:
    """One sampler's checks. They apply only to jobs that have no result, so a replay passes."""

    def __init__(self, setup: Setup, journal: Journal, max_circuit_micros: float | None) -> None:
        self._setup, self._journal, self._max_micros = setup, journal, max_circuit_micros
        self._said: set[str] = set()
        self._delivered: set[str] = set()
        self._has_replayed = self._has_reported_strays = self._has_named_sharing = False
        processor = setup.processor
        metrics = processor.calibration if processor.remote else None
        # The pairs that need no warning. If no pair has a metric, that says nothing of any one.
        self._vouched = set() if metrics is None else characterized_pairs(metrics)

    def say(self, message: str) -> None:
        """Logs a warning, unless this sampler has already given it."""
        if message not in self._said:
            self._said.add(message)
            _log.warning("%s", message)

    def identify(
        self, key_under: Callable[[list[Any]], str], jobs: int, subjects_and_facts: SubjectsAndFacts
    ) -> Work:
        """Names work under this sampler's setting, or an earlier one if it was finished then."""
        setup, journal = self._setup, self._journal
        key = key_under(setup.setting)
        if setup.other_settings and not journal.is_finished(key, jobs):
            others = map(key_under, setup.other_settings)
            key = next((other for other in others if journal.is_finished(other, jobs)), key)

        @functools.cache
        def describe() -> Description:
            snapshot = setup.processor.snapshot
            return Description(setup.asked, setup.setting, snapshot, jobs, *subjects_and_facts())

        return Work(key, jobs, key_under, describe)

    def check_plain_run(self, circuits: Iterable[cirq.AbstractCircuit]) -> None:
        """Checks native circuits without symbols that go outside the journal."""
        self._setup.require_configuration()
        for note in self._setup.notes:
            self.say(note)
        self.check_circuits(circuits)

    def check_circuits(self, circuits: Iterable[cirq.AbstractCircuit]) -> None:
        """Refuses a native circuit that lasts too long, and warns of pairs that may not work."""
        processor, limit = self._setup.processor, self._max_micros
        if limit is None and not self._vouched:
            return
        for circuit in circuits:
            if limit is not None and (micros := circuit_micros(circuit, processor.device)) > limit:
                raise CircuitTooLongError(micros, limit)
            if self._vouched and (unknown := _coupled_pairs(circuit) - self._vouched):
                self._vouched |= unknown
                self.say(
                    f"The calibration of {processor.name} has no two-qubit metric for "
                    f"{listing(map(pair_name, sorted(map(sorted, unknown))))}. Such a pair may "
                    "have no working gate. Use other qubits, unless you know that it has one."
                )

    def check_work(self, work: Work, *, explain: bool = True) -> bool:
        """Refuses jobs that cannot be sent or recorded, and says why any are paid for again.

        Returns:
            Whether it gave such a reason.
        """
        journal, reason = self._journal, None
        if not journal.is_finished(work.key, work.jobs):
            if not all(map(journal.job_id, job_keys(work.key, work.jobs))):
                self._setup.require_configuration()
            if explain and journal.path is not None:
                reason = self._reason_to_pay(work)
            try:
                journal.require_writable()
            except ValueError as error:
                if reason:
                    error.add_note(reason)
                raise
        for note in self._setup.notes:
            self.say(note)
        if reason:
            _log.warning("%s So it will be run and paid for.", reason)
        return reason is not None

    def begin(self, work: Work, *, is_first: bool) -> None:
        """Records work that is about to run, and says what its user may not expect."""
        journal = self._journal
        if journal.path is None:
            return
        if is_first and work.key in self._delivered:
            _log.warning(
                "This sampler has already run this work, so the journal %s gives the same shots "
                "again and not an independent sample. For fresh shots, use another journal.",
                journal.path,
            )
        if work.key in journal.begun():
            self._has_replayed = True
        elif not self._has_reported_strays:
            self._has_reported_strays = True
            if strays := journal.unfinished():
                _log.warning(
                    "The journal %s has unfinished jobs of other work, which are left alone: %s. "
                    "To resume them, repeat their call with the same arguments.",
                    journal.path,
                    ", ".join(strays.values()),
                )
        if not journal.is_finished(work.key, work.jobs):
            journal.describe(work.key, work.describe())

    def delivered(self, keys: Iterable[str]) -> None:
        """Notes the jobs whose results have reached the user."""
        if self._journal.path is not None:
            self._delivered.update(key.partition("/")[0] for key in keys)

    def _reason_to_pay(self, work: Work) -> str | None:
        """None for work that is being resumed, and for work on something new."""
        journal = self._journal
        begun, described = journal.begun(), journal.descriptions()
        if work.key in begun:
            return None
        held = f"The journal {journal.path} holds"
        paid = (description for key, description in described.items() if key in begun)
        if differences := why_paid_again(work.describe(), paid, is_shared=work.is_shared):
            return f"{held} the same measurement, but this differs: {differences}."
        if not (undescribed := begun - described.keys()):
            return None
        identity, (now, *rest) = self._setup.setting
        for gate in GATES:
            if gate != now and work.key_under([identity, [gate, *rest]]) in undescribed:
                return f"{held} the same measurement with gate={gate!r}, and now it is {now!r}."
        if work.is_shared and not self._has_named_sharing:
            self._has_named_sharing = True
            return (
                f"{held} work from a release that shifted one gate a circuit, and this call shares "
                "circuits. If it is meant as a rerun, stop it, and pass share_circuits=False."
            )
        if described or self._has_replayed:
            return None
        return (
            f"{held} only work from a release that did not record its options, and this call "
            "matches none of it. If it is meant as a rerun, a default may have changed: stop it, "
            "and name the gate, run_name and device_config_name of that time."
        )


def _coupled_pairs(circuit: cirq.AbstractCircuit) -> set[frozenset[cirq.Qid]]:
    """The pairs that a gate acts on."""
    pairs = set()
    for operation in circuit.all_operations():
        if isinstance(operation.untagged, cirq.CircuitOperation):
            pairs |= _coupled_pairs(operation.untagged.mapped_circuit())
        elif len(operation.qubits) == 2 and not isinstance(
            operation.gate, cirq.MeasurementGate | cirq.WaitGate | cirq.IdentityGate
        ):
            pairs.add(frozenset(operation.qubits))
    return pairs
