"""The notebooks run at a reduced size, and are committed with clean outputs."""

import re

import nbformat
import pytest

from tutorials.execute import NOTEBOOKS, execute

MAX_BYTES = 600_000
MACHINE_PATH = re.compile(r"/(home|Users|root|tmp|var|work|opt|usr)/|site-packages|\b[A-Z]:\\")

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def pictures(notebook, kind="image/png"):
    return sum(kind in output.get("data", {}) for output in outputs(notebook))


def texts(notebook):
    """Everything that the outputs print or display, apart from encoded pictures."""
    for output in outputs(notebook):
        yield output.get("text", "")
        yield from (text for kind, text in output.get("data", {}).items() if kind != "image/png")


def test_the_notebooks_are_numbered_one_to_six():
    assert [path.name.split("-")[0] for path in NOTEBOOKS] == list("123456")


@each_notebook
def test_a_notebook_runs_at_reduced_size_without_graphviz(path, request, monkeypatch, tmp_path):
    before = path.read_bytes()
    if re.search(rb"datasets\.(sea_level|framingham)", before):
        request.getfixturevalue("real_data")
    monkeypatch.setenv("PATH", str(tmp_path))  # hides the program `dot`

    notebook, committed = execute(path, quick=True), nbformat.read(path, as_version=4)

    assert pictures(notebook) == pictures(committed)
    graphs_as_source = sum("digraph" in text for text in texts(notebook))
    assert graphs_as_source == pictures(committed, "image/svg+xml")
    assert path.read_bytes() == before


@each_notebook
def test_a_notebook_was_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert pictures(notebook) == sum(cell.source.count("plt.show()") for cell in cells) > 0


@each_notebook
def test_the_outputs_hold_no_error_or_warning(path):
    for output in outputs(nbformat.read(path, as_version=4)):
        assert output.output_type != "error", output.evalue
        assert output.get("name") != "stderr", output.text


@each_notebook
def test_a_notebook_names_no_path_on_the_machine_that_ran_it(path):
    notebook = nbformat.read(path, as_version=4)
    for text in [*texts(notebook), *(cell.source for cell in notebook.cells)]:
        assert not MACHINE_PATH.search(text)


@each_notebook
def test_a_notebook_is_under_the_size_limit(path):
    assert path.stat().st_size < MAX_BYTES


@each_notebook
def test_a_notebook_opens_with_a_question_and_ends_with_its_picture_explained(path):
    first, *_, last = nbformat.read(path, as_version=4).cells
    assert re.match(r"# .*\?\n", first.source)
    assert last.source.startswith("## What the picture shows\n")
