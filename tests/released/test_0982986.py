"""What commit 0982986 stored still opens, and its journals replay.

The files in `0982986/` were written by that commit. Never edit or regenerate them. `numbers.json`
repeats what each journal's call gave, so that a replay is checked even if a pickle fails to open.
"""

import dataclasses
import functools
import json
import pathlib
import pickle
import shutil

import cirq
import numpy as np
import pytest
from matplotlib.figure import Figure

import cirq_fsimgrad as fg
from tests import reference
from tests.released import cases_0982986 as cases
from tests.released.cases import GATES, PARAMS
from tests.released.measured import numbers

FROZEN = pathlib.Path(__file__).parent / "0982986"
GAVE = json.loads((FROZEN / "numbers.json").read_text())

# Some of the work is extrapolated without compensation.
pytestmark = pytest.mark.filterwarnings("ignore:.*the error bars may be too small")

# Making an Engine takes longer than most replays.
virtual_engine = functools.cache(functools.partial(fg.virtual_engine, seed=2))


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((FROZEN / "results.pickle").read_bytes())


def copy_of(name, folder):
    return pathlib.Path(shutil.copy(FROZEN / "journals" / f"{name}.jsonl", folder))


def rerun(name, journal):
    """The call's result, and the number of jobs that the processor got for it."""
    case = cases.ENGINE_CALLS[name]
    engine = virtual_engine(cases.processor_of(case))
    before = len(engine.list_programs())
    result = cases.engine_call(engine, case, journal)
    return result, len(engine.list_programs()) - before


def assert_costs(found, cost):
    assert {field: getattr(found, field) for field in cost} == pytest.approx(cost)


def assert_as_frozen(result, name):
    # A fit ends where its optimiser stops, which depends on rounding.
    tolerance = {"rtol": 1e-4, "atol": 1e-6} if name == "fit" else {"rtol": 1e-8, "atol": 1e-10}
    np.testing.assert_allclose(numbers(result), GAVE[name]["numbers"], **tolerance)
    if cost := GAVE[name]["cost"]:
        assert_costs(result.cost, cost)


def assert_keeps(journal, jobs):
    now = fg.read_journal(journal)
    for job, bits in jobs.items():
        np.testing.assert_array_equal(now[job], bits)


def test_every_journal_has_its_call():
    journals = {path.stem for path in (FROZEN / "journals").iterdir()}
    assert journals == GAVE.keys() == cases.ENGINE_CALLS.keys()


@pytest.mark.parametrize("name", GAVE)
def test_a_finished_journal_replays_without_a_job(name, tmp_path):
    found, jobs = rerun(name, copy_of(name, tmp_path))
    assert jobs == 0
    assert_as_frozen(found, name)


@pytest.mark.parametrize(
    "name",
    [
        "placed_timed",
        "placed_merged_mitigated",
        "mitigated_three_scales",
        "timed_pilot",
        "precision",
        "shared_layers",
        "batch_of_points",
        "corrected_readout",
        "hessian_timed",
        "metric",
        "minimize_timed",
    ],
)
def test_a_read_only_journal_replays_without_a_job(name, tmp_path, make_read_only):
    journal = copy_of(name, tmp_path)
    make_read_only(journal)
    found, jobs = rerun(name, journal)
    assert jobs == 0
    assert_as_frozen(found, name)


def test_the_journals_open_without_an_engine():
    for name, gave in GAVE.items():
        jobs = fg.read_journal(FROZEN / "journals" / f"{name}.jsonl").values()
        cost = gave["cost"] or {"jobs": 5, "shots": pytest.approx(5000, abs=50)}
        assert len(jobs) == cost["jobs"], name
        assert sum(bits[..., 0].size for bits in jobs) == cost["shots"], name


@pytest.mark.parametrize(
    ("name", "finished"),
    [("placed_ring", 1), ("mitigated_auto", 2), ("metric_timed", 1), ("precision", 1)],
)
def test_a_cut_journal_pays_only_for_what_is_missing(name, finished, pickled, tmp_path):
    journal = copy_of(name, tmp_path)
    lines = journal.read_bytes().splitlines(keepends=True)
    results = [index for index, line in enumerate(lines) if b'"bits":' in line]
    # The process dies while it writes the next result.
    cut = results[finished]
    journal.write_bytes(b"".join(lines[:cut]) + lines[cut][:150])
    kept = fg.read_journal(journal)
    assert len(kept) == finished

    found, jobs = rerun(name, journal)
    assert jobs == GAVE[name]["cost"]["jobs"] - finished > 0
    assert_costs(found.cost, GAVE[name]["cost"])
    assert_keeps(journal, kept)
    stored = pickled["engine"][name]
    if isinstance(stored, fg.SecondOrderResult):
        assert (abs(found.matrix - stored.matrix) <= 6 * stored.stderr + 1e-10).all()
    else:
        for symbol, slope in stored.gradient.items():
            assert abs(found.gradient[symbol] - slope) < 6 * stored.stderr[symbol]


def test_work_whose_job_failed_is_carried_on(pickled, server, tmp_path):
    journal = shutil.copy(FROZEN / "unfinished.jsonl", tmp_path)
    kept, cost = fg.read_journal(journal), pickled["unfinished_cost"]
    found = cases.engine_call(server.engine(), cases.UNFINISHED, journal)
    assert len(server.runs) == cost.jobs - len(kept) == 1
    assert server.shots == cost.shots - sum(bits[..., 0].size for bits in kept.values())
    assert_costs(found.cost, dataclasses.asdict(cost))
    assert_keeps(journal, kept)
    for name, slope in reference.gradient(cases.RING, cases.RING_ENERGY, PARAMS).items():
        assert abs(found.gradient[name] - slope) < 4 * found.stderr[name]


def test_pickled_engine_results(pickled):
    for name, result in pickled["engine"].items():
        assert_as_frozen(result, name)
        assert str(result) and repr(result)
        if isinstance(result, fg.GradientResult):
            assert (result.unmitigated is not None) == ("mitigation" in cases.ENGINE_CALLS[name][0])
            assert "<table>" in result._repr_html_()
    results = pickled["engine"]
    assert "noise ×1, ×3, ×5" in str(results["mitigated_three_scales"])
    assert "2 bases, not 3" in str(results["timed_bell_bases"])
    assert results["batch_of_points"].gradient[cases.s].shape == (2, 2)
    assert results["metric"].names == ("s", "u")
    assert (results["fit"].gate, results["fit"].date.tzinfo is None) == ("sycamore", False)
    assert pickled["mitigation"] == fg.Mitigation(extrapolate=(1, 3, 5), readout=True, echoes=True)


def test_pickled_local_results(pickled):
    for name, today in cases.exact_results().items():
        stored = pickled["exact"][name]
        np.testing.assert_allclose(numbers(stored), numbers(today), atol=1e-9)
        assert "exact" in str(stored)
    assert pickled["exact"]["hessians"].batched
    assert pickled["exact"]["gradient"].simulation
    sampled = pickled["simulated"]
    for name, slope in reference.gradient(cases.HOPPING, cases.ENERGY, PARAMS).items():
        assert pickled["exact"]["gradient"].gradient[name] == pytest.approx(slope, abs=1e-9)
        assert abs(sampled.gradient[name] - slope) < 4 * sampled.stderr[name]


def test_pickled_descents(pickled):
    exact, mitigated = pickled["descent"], pickled["engine"]["minimize_mitigated"]
    assert (exact.optimizer, mitigated.optimizer) == ("lbfgs", "natural_gradient")
    for descent in (exact, mitigated):
        assert descent.history[0].params == cases.TURN_PARAMS
        assert descent.params[cases.s] == descent.history[-1].params["s"]
        assert descent.shots == descent.cost.shots
    value = reference.expectation(cases.TURN, cases.TURN_ENERGY, exact.params)
    assert exact.value == pytest.approx(value)


def test_a_pickled_placement_and_sharing(pickled):
    placement, sharing = pickled["placement"], pickled["sharing"]
    first, second, third = (cirq.GridQubit(*each) for each in ((2, 4), (3, 4), (3, 3)))
    assert placement.initial == {cases.w: first, cases.x: second, cases.y: third}
    assert placement.final == {cases.w: first, cases.x: third, cases.y: second}
    assert placement.swaps == ((third, second),)
    assert placement.pairs == ((first, second), (third, second))
    assert not {*placement.dead_pairs} & {*placement.pairs}
    assert "2───1" in placement.chip_map() and placement.chip_map() in str(placement)
    assert placement.plot(Figure().subplots()).has_data()
    assert (sharing.circuits_saved, sharing.layers) == (6, ("s",))
    assert sharing.side_by_side and sharing.uses_commutation
    assert "6 circuits saved" in str(sharing)


def test_pickled_engine_errors(pickled):
    error, interrupt = pickled["error"], pickled["interrupt"]
    assert isinstance(error, fg.EngineJobError) and isinstance(interrupt, fg.EngineInterrupt)
    assert_keeps(FROZEN / "unfinished.jsonl", {job: r.bits for job, r in error.results.items()})
    ((job, reason),) = error.failed.items()
    assert job in str(error) and "the fridge is warm" in reason
    assert not interrupt.failed
    for each in (error, interrupt):
        (finished,) = each.results.values()
        assert len(finished.bits) == len(finished.variants) == len(finished.bases)
        assert each.pending == ()
    partial = pickled["descent_error"].partial_result
    assert (partial.params, partial.cost.jobs) == (cases.TURN_PARAMS, 1)


def test_pickled_gates_and_rules(pickled):
    assert pickled["gates"] == GATES
    assert pickled["singlet"] == fg.singlet_excitation(cases.OWN, (0,), (2,), cases.s)
    assert pickled["rules"]["s"].norm == pytest.approx(fg.shift_rules(GATES[1], PARAMS)["s"].norm)
    assert all(cirq.has_unitary(term.gate) for term in pickled["rules"]["s"])
    today = fg.csa_decomposition(GATES[2], PARAMS)
    np.testing.assert_allclose(pickled["csa"].matrix(), today.matrix(), atol=1e-12)


def test_a_torch_state_dict():
    torch = pytest.importorskip("torch")
    state = torch.load(FROZEN / "state_dict.pt", weights_only=True)
    layer = cases.torch_layer({"s": 0.0, "t": 0.0})
    layer.load_state_dict(state)
    value = reference.expectation(cases.PAIR, cases.COUPLING, PARAMS)
    assert layer(torch.tensor([PARAMS["u"]])).item() == pytest.approx(value, abs=1e-6)
    with pytest.raises(ValueError, match="saved weights"):
        cases.torch_layer({"t": 0.0, "s": 0.0}).load_state_dict(state)
