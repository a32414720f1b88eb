"""The manual's page and the example of `make run` work as they are written."""

import pathlib
import re
import runpy

import cirq_google

from tests import reference

ROOT = pathlib.Path(__file__).parents[3]


def test_the_manual_leads_to_a_gradient(server, monkeypatch, tmp_path):
    monkeypatch.setattr(cirq_google, "get_engine", lambda project: server.engine(project=project))
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "engine.md").read_text(encoding="utf-8")
    *walk, wrapping = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec("".join(walk), names)
    result = names["result"]
    exact = reference.gradient(names["circuit"], names["observable"], names["params"])
    assert all(abs(result.gradient[n] - exact[n]) < 4 * result.stderr[n] for n in exact)
    assert server.shots == result.cost.shots
    exec(wrapping, names)
    assert max(names["result"].stderr.values()) <= 0.02


def test_a_step_on_the_noisy_virtual_weber_lowers_the_energy(capsys):
    main = runpy.run_path(str(ROOT / "examples" / "weber_descent.py"))["main"]
    main.__globals__["STEPS"] = 1
    main()
    table = capsys.readouterr().out.split("energy on Weber")[1]
    rows = re.findall(r"(\S+) ± (\S+) +(\S+)", table)
    (before, error, exact_before), (after, _, exact_after) = (map(float, row) for row in rows)
    assert after < before - 5 * error and exact_after < exact_before - 1
