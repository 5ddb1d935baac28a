"""The manual's examples run, its site builds, and it quotes the source truly."""

import ast
import json
import re
import subprocess
import sys
import tomllib

import pytest
from shared import ROOT

import hawkes_jax as hj

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
MEMBERS = {
    (name, member)
    for name, members in tomllib.loads((ROOT / "docs/members.toml").read_text()).items()
    for member in members.split()
}


def test_no_example_escapes_being_run_by_another_name_for_its_language():
    languages = {x for page in PAGES for x in re.findall(r"```(\w+)", page.read_text())}
    assert languages == {"python", "sh"}


def test_the_public_members_exist():
    assert {name for name, _ in MEMBERS} <= set(hj.__all__)
    assert [(name, x) for name, x in MEMBERS if not hasattr(getattr(hj, name), x)] == []


def test_the_page_of_warnings_quotes_the_source():
    trees = (ast.parse(path.read_text()) for path in ROOT.glob("hawkes_jax/**/*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree))
    source = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    firsts = re.findall(r'^\| (".*?) \|', (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    quotes = re.findall(r'"(.*?)"', " ".join(firsts))
    assert quotes
    assert [quote for quote in quotes if quote not in source] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.name)
def test_a_notebook_is_stored_with_its_figures_and_names_its_data(path):
    cells = json.loads(path.read_text())["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any(x["output_type"] == "error" or x.get("name") == "stderr" for x in outputs)
    prose = "".join("".join(x["source"]) for x in cells if x["cell_type"] == "markdown")
    assert "simulated" in prose
    assert re.search("real file|read_events", prose)


@pytest.mark.slow
def test_the_site_builds_with_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    page = (tmp_path / "reference" / "index.html").read_text()
    names = {*hj.__all__, *(f"theory.{name}" for name in hj.theory.__all__)}
    assert names <= set(re.findall(r'id="hawkes_jax\.([\w.]+)"', page))
    assert "<blockquote>" not in page  # what becomes of an example that is not set as code


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_a_pages_examples_run_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": __name__})
    links = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda x: x.name)
def test_a_notebook_runs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("HAWKES_JAX_PATHS", "16")  # the size of the notebooks' studies
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=900).execute(cwd=str(tmp_path))
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
