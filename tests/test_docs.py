"""The documentation runs, and agrees with the package."""

import os
import pathlib
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

import cirq_fsimgrad as fg

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "calibration/README.md"]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
NO_CREDENTIALS = "import google.auth; google.auth.default = None"


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/gates.md",
        "docs/gradients.md",
        "docs/tuning.md",
        "docs/methods.md",
        "docs/sharing.md",
        "docs/compilation.md",
        "docs/architecture.md",
        "docs/mitigation.md",
        "docs/placement.md",
        "docs/processor_time.md",
        "docs/second_derivatives.md",
    ],
)
def test_examples_run(page):
    blocks = python_blocks(page)
    assert blocks
    exec("\n".join(blocks), {})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_names_exist(page):
    text = page.read_text("utf-8")
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    assert set(re.findall(r"\bfg\.(\w+)", text)) <= set(fg.__all__)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^\| `(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted(fg.__all__)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_are_saved_with_plots(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("hardware" in cell.source for cell in notebook.cells)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(NO_CREDENTIALS))
    nbclient.NotebookClient(
        notebook, timeout=900, resources={"metadata": {"path": tmp_path}}
    ).execute()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme_outside_the_checkout(source, tmp_path):
    def python(*arguments, **options):
        return subprocess.check_output(
            [sys.executable, *arguments], cwd=tmp_path, text=True, **options
        )

    if source == "wheel":
        python("-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
        (requirement,) = tmp_path.glob("dist/*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("Not a git checkout.")
    site = tmp_path / "site"
    python(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site,
        requirement,
    )
    assert (site / "cirq_fsimgrad/py.typed").exists()
    script = python_blocks("README.md")[0] + "print(fg.__file__)"
    printed = python(
        "-c",
        script,
        env=os.environ | {"PYTHONPATH": str(site), "PYTHONUTF8": "1"},
        encoding="utf-8",
    )
    assert "d/d theta" in printed and str(site) in printed


def test_importing_loads_nothing_heavy():
    script = (
        "import sys, cirq; before = set(sys.modules); import cirq_fsimgrad;"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert set(loaded.split()) - sys.stdlib_module_names == {"cirq_fsimgrad"}
