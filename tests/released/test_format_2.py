"""The first journal of format 2 gives its results under any planner.

The files in `format_2/` were written by release 0.2.0. Never edit or regenerate them.
"""

import json
import pathlib
import shutil

import numpy as np
import pytest

import cirq_fsimgrad as fg
from cirq_fsimgrad.execution.pipeline import Pipeline
from tests.released import cases_format_2 as cases
from tests.released.cases_0982986 import engine_call, processor_of
from tests.released.measured import numbers
from tests.released.test_0982986 import virtual_engine

FROZEN = pathlib.Path(__file__).parent / "format_2"
GAVE = json.loads((FROZEN / "numbers.json").read_text())


@pytest.mark.parametrize("name", cases.ENGINE_CALLS)
def test_a_finished_call_replays_though_nothing_can_be_planned(name, tmp_path, monkeypatch):
    expand = Pipeline.expand

    def refuse(pipeline, *arguments):
        if pipeline.backend.abilities.is_processor:
            raise ValueError("This planner refuses everything.")
        return expand(pipeline, *arguments)

    monkeypatch.setattr(Pipeline, "expand", refuse)
    case, journal = cases.ENGINE_CALLS[name], shutil.copy(FROZEN / "journal.jsonl", tmp_path)
    found = engine_call(virtual_engine(processor_of(case)), case, journal)
    np.testing.assert_allclose(numbers(found), GAVE[name]["numbers"], rtol=1e-10, atol=1e-12)
    assert vars(found.cost) == pytest.approx(GAVE[name]["cost"])
    assert pathlib.Path(journal).read_bytes() == (FROZEN / "journal.jsonl").read_bytes()


def test_the_journal_opens_without_an_engine():
    jobs = fg.read_journal(FROZEN / "journal.jsonl").values()
    assert len(jobs) == sum(gave["cost"]["jobs"] for gave in GAVE.values())
    assert sum(bits[..., 0].size for bits in jobs) == sum(g["cost"]["shots"] for g in GAVE.values())
