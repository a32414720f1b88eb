"""Expands one gradient into variants, measurements, and the estimator that combines them."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import cirq
import numpy as np

from cirq_fsimgrad.analysis import realness
from cirq_fsimgrad.analysis.light_cones import light_cones
from cirq_fsimgrad.circuits.deferral import DeferredCircuit
from cirq_fsimgrad.circuits.start_states import StartState, StateKind
from cirq_fsimgrad.circuits.steps import Step
from cirq_fsimgrad.circuits.variants import BaseCircuit, Edit, Tangent, Variant
from cirq_fsimgrad.derivatives.abilities import Abilities
from cirq_fsimgrad.derivatives.rows import Contribution, Weights, exact_estimator, sampled_rows
from cirq_fsimgrad.derivatives.short_rules import cheapest_shifts
from cirq_fsimgrad.estimation.estimator import Estimator
from cirq_fsimgrad.estimation.readings import Readings
from cirq_fsimgrad.estimation.tally import Tally
from cirq_fsimgrad.models.matrices import equal_up_to_phase
from cirq_fsimgrad.models.model import EvaluatedGate, RuleOptions
from cirq_fsimgrad.models.shifts import Shifts, ancilla_shifts_along
from cirq_fsimgrad.observables.measurements import Measurement, group_terms
from cirq_fsimgrad.observables.readout import Readout
from cirq_fsimgrad.observables.terms import TermTable
from cirq_fsimgrad.transforms.sharing import layers
from cirq_fsimgrad.transforms.sharing.choice import share
from cirq_fsimgrad.transforms.sharing.gates import MovingGate
from cirq_fsimgrad.transforms.sharing.summary import Sharing

ADJOINT, LCU = "adjoint", "lcu"


@dataclasses.dataclass(frozen=True)
class Method:
    """How the user wants the derivatives found.

    The fields are the sampler's options and the call's, but for these.

    Attributes:
        compiled: Whether the circuits will be compiled for a processor.
        use_commutation: Whether shared circuits may rely on gates that commute. Noise that the
            circuit does not show may spoil that.
        extrapolated: Whether the result is extrapolated to no noise. Its error bars come from how
            differently the gates' shifts decay, so each gate keeps its own rule and its own means.
    """

    name: str = "auto"
    terms: int | None = None
    assume_real: bool = False
    sampled: bool = False
    share_circuits: bool = True
    use_commutation: bool = True
    extrapolated: bool = False
    compiled: bool = False

    def __post_init__(self) -> None:
        if self.share_circuits not in (True, False):
            raise TypeError(
                f"share_circuits must be True or False, but is {self.share_circuits!r}."
            )
        self.rule_options()

    def require_fit(self, abilities: Abilities) -> None:
        """Refuses a method that the back end cannot run."""
        if self.name == ADJOINT and not abilities.adjoint:
            raise ValueError(
                "method='adjoint' needs the built-in simulator. "
                "Leave out the sampler or the method."
            )
        if self.name == LCU and abilities.is_processor:
            raise ValueError(
                "method='lcu' adds an ancilla, which has no place on a processor. "
                "Use method='auto'."
            )

    def rule_options(self, *, halved: bool = False) -> RuleOptions:
        """The options for building rules."""
        name = "auto" if self.name in (ADJOINT, LCU) else self.name
        return RuleOptions(name, halved, self.terms, compiled=self.compiled)


@dataclasses.dataclass(frozen=True, eq=False)
class Expansion:
    """Everything that one gradient needs run, and how the results combine.

    The estimator's outputs are the entries of the printed result, row by row: the value of each
    observable, then the derivative of each by the first symbol, and so on.

    Attributes:
        variants: The circuits. The first is the base circuit itself.
        table: The terms.
        estimator: From the means to the outputs. In sampled mode the means are those of
            `readings`. In exact mode they are every sum on the base circuit, and then each
            observable on each other variant, or along each tangent.
        method: How the rules were built.
        notes: Where that differs from what was asked for, and why.
        contributions: What the shifted variants add to the derivatives.
        tangents: What the adjoint method has in place of shifted variants.
        measurements: In sampled mode, the bases.
        readings: In sampled mode, the pairs of a variant and a measurement that take shots.
        sharing: How several gates are shifted in one variant, if any are.
    """

    variants: tuple[Variant, ...]
    table: TermTable
    estimator: Estimator
    method: str
    notes: tuple[str, ...] = ()
    contributions: Sequence[Contribution] = ()
    tangents: tuple[Tangent, ...] = ()
    measurements: tuple[Measurement, ...] = ()
    readings: Readings = Readings(())
    sharing: Sharing | None = None

    @property
    def shifted_circuits(self) -> int:
        """The number of distinct shifted circuits, not counting bases."""
        return len({each.variant for each in self.contributions} - {0})

    def tally(self, readout_errors: np.ndarray | None) -> Tally:
        """An empty tally, which undoes these errors, given for each of the table's wires."""
        return Tally(self.readings, [Readout(self.table, readout_errors)] * len(self.measurements))


def expand(
    circuit: DeferredCircuit,
    start: StartState | None,
    table: TermTable,
    values: Mapping[str, float],
    names: tuple[str, ...],
    method: Method,
    can_take_adjoint: bool,
) -> Expansion:
    """The expansion of the derivatives by `names` at `values`."""
    base, gates, cones = evaluate_steps(
        circuit, start, table.wires, values, names, method.rule_options()
    )
    halved = realness.halved_steps(base, gates, table) if method.assume_real else set()
    moving = {i: gate for i, gate in enumerate(gates) if gate and gate.directions}
    if can_take_adjoint and takes_adjoint(base, method):
        directions = [(i, d) for i, gate in moving.items() for d in gate.directions]
        estimator = exact_estimator(table, names, [d.scales for _, d in directions])
        tangents = tuple(Tangent(i, d.generator) for i, d in directions)
        return Expansion((Variant(base),), table, estimator, ADJOINT, tangents=tangents)

    ancilla: tuple[cirq.Qid, ...] = ()
    if method.name == LCU:
        ancilla = (_fresh_qubit(base.wires),)
        table = table.with_ancilla(*ancilla)
        base = dataclasses.replace(base, observed=table.wires)
    edited: list[MovingGate] = []
    used: list[tuple[Shifts, set[tuple[int, str]]]] = []
    for i, gate in moving.items():
        if ancilla:
            _require_unconditioned(base.steps[i])
            rules = [ancilla_shifts_along(gate, d) for d in gate.directions]
        else:
            options = method.rule_options(halved=i in halved)
            rules = [cheapest_shifts(gate, d, options) for d in gate.directions]
        edited.append(MovingGate(i, gate, _edits(i, ancilla + base.steps[i].qubits, gate, rules)))
        for direction, rule in zip(gate.directions, rules, strict=True):
            used += [(rule, {(i, name) for name in direction.scales})] * bool(rule.terms)

    shifted = [edit for each in edited for edit in each.edits]
    variants = (Variant(base), *(Variant(base, (edit,)) for edit, _ in shifted))
    parts = [Contribution(v, own, cones[edit.step]) for v, (edit, own) in enumerate(shifted, 1)]
    sharing = None
    # Every term holds the one ancilla, so under "lcu" no two gates can be shifted at once.
    if method.sampled and method.share_circuits and not ancilla:
        whole = method.name in ("auto", layers.METHOD) and not method.extrapolated
        shared = share(base, edited, table, whole_layers=whole, commutation=method.use_commutation)
        if shared is not None:
            variants, parts, sharing = shared.variants, shared.contributions, shared.sharing
            used = [(rule, own) for rule, own in used if own & shared.own_rules]
    of_layers = [layers.METHOD] if sharing and sharing.layers else []
    methods = ", ".join(sorted({rule.method for rule, _ in used}.union(of_layers))) or method.name
    notes = tuple(sorted({rule.note for rule, _ in used if rule.note}))
    if not method.sampled:
        estimator = exact_estimator(table, names, [own for _, own in shifted])
        return Expansion(variants, table, estimator, methods, notes, parts)
    measurements, groups = group_terms(table)
    readings, estimator = sampled_rows(table, groups, names, parts, pooled=not method.extrapolated)
    return Expansion(
        variants, table, estimator, methods, notes, parts, (), measurements, readings, sharing
    )


def evaluate_steps(
    circuit: DeferredCircuit,
    start: StartState | None,
    observed: tuple[cirq.Qid, ...],
    values: Mapping[str, float],
    names: Collection[str],
    options: RuleOptions,
) -> tuple[BaseCircuit, list[EvaluatedGate | None], list[int]]:
    """The base circuit, and for each step its directions and its light cone."""
    steps: list[Step] = start.steps() if start else []
    gates: list[EvaluatedGate | None] = [None] * len(steps)
    cones = [0] * len(steps)
    wrt = frozenset(names)
    own_cones = light_cones([each.wires for each in circuit.instructions], observed)
    for instruction, cone in zip(circuit.instructions, own_cones, strict=True):
        for step, gate in instruction.steps_at(values, wrt if cone else (), options):
            steps.append(step)
            gates.append(gate)
            cones.append(cone)
    held = start if start and start.array is not None else None
    return BaseCircuit(tuple(steps), circuit.depth, observed, held), gates, cones


def takes_adjoint(base: BaseCircuit, method: Method) -> bool:
    """Whether the adjoint method applies. If it was asked for by name and does not, says why."""
    if method.name not in ("auto", ADJOINT):
        return False
    if method.sampled:
        obstacle = "shots"
    elif base.start and base.start.kind == StateKind.DENSITY_MATRIX:
        obstacle = "a density matrix as the start state"
    elif step := next((step for step in base.steps if step.unitary is None), None):
        mixed = "noise, or with more measurements and resets than a state vector has room for"
        kind = mixed if step.is_channel else "a gate that is too wide for a matrix"
        obstacle = f"{kind}, such as {step.origin}"
    else:
        return True
    if method.name == ADJOINT:
        raise ValueError(f"method='adjoint' cannot work with {obstacle}. Use method='auto'.")
    return False


def _edits(
    step: int, qubits: tuple[cirq.Qid, ...], gate: EvaluatedGate, rules: Sequence[Shifts]
) -> list[tuple[Edit, Weights]]:
    """One edit for each distinct shifted gate, with its weight in each symbol's derivative."""
    found: list[tuple[Edit, dict[str, float]]] = []
    for direction, rule in zip(gate.directions, rules, strict=True):
        earlier = list(found)
        for shift in rule.terms:
            weights = next(
                (w for e, w in earlier if equal_up_to_phase(e.unitary, shift.unitary)), None
            )
            if weights is None:
                weights = {}
                found.append((Edit(step, qubits, shift.unitary, shift.build), weights))
            for name, scale in direction.scales.items():
                weights[name] = weights.get(name, 0.0) + scale * shift.coefficient
    return [(edit, weights) for edit, weights in found if any(weights.values())]


def _require_unconditioned(step: Step) -> None:
    if step.condition is not None:
        raise ValueError(
            f"method='lcu' cannot differentiate {step.origin}, which is classically controlled. "
            "Use method='auto'."
        )


def _fresh_qubit(taken: Collection[cirq.Qid]) -> cirq.Qid:
    name = "ancilla"
    while cirq.NamedQubit(name) in taken:
        name += "_"
    return cirq.NamedQubit(name)
