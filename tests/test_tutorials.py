"""The notebooks run at a reduced size, and are committed with clean outputs."""

import re
from importlib.metadata import version

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

from tutorials.execute import NOTEBOOKS, environment

MAX_BYTES = 600_000
MACHINE_PATH = re.compile(r"/(home|Users|root|tmp|var|work|opt|usr)/|site-packages|\b[A-Z]:\\")
LOADER = re.compile(rb"datasets\.(sea_level|framingham|nhanes_survival|tully_fisher|hogg)")
WARNINGS_EXPLAINED = {"2": 3, "4": 1, "5": 1, "6": 1, "7": 1, "8": 2}  # by notebook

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


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One for all the notebooks, as importing torch costs about as much as a reduced run."""
    manager, no_programs = AsyncKernelManager(), str(tmp_path_factory.mktemp("empty"))
    run_sync(manager.start_kernel)(env=environment(quick=True) | {"PATH": no_programs})
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


def run(path, kernel, setup):
    """The notebook with fresh outputs. It sees no name that an earlier one defined."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(f"{setup}\n%reset -f"))
    client = NotebookClient(notebook, km=kernel, timeout=600)
    try:
        return client.execute()
    finally:
        if client.kc is not None:
            client.kc.stop_channels()


def test_the_notebooks_are_numbered_one_to_nine():
    assert [path.name.split("-")[0] for path in NOTEBOOKS] == list("123456789")


@each_notebook
def test_a_notebook_runs_at_reduced_size_without_graphviz(path, request, kernel):
    setup = "import os, pyro; pyro.clear_param_store()"
    if LOADER.search(path.read_bytes()):
        folder = request.getfixturevalue("real_data").resolve()
        setup += f"; os.environ['PYRO_ME_DATA'] = {str(folder)!r}"

    notebook, committed = run(path, kernel, setup), nbformat.read(path, as_version=4)

    # ArviZ 1.x gives each of the two predictive checks a figure, where 0.x shares one.
    apart = b"plot_ppc_dist" in path.read_bytes() and not version("arviz").startswith("0.")
    assert pictures(notebook) == pictures(committed) + apart
    graphs_as_source = sum("digraph" in text for text in texts(notebook))
    assert graphs_as_source == pictures(committed, "image/svg+xml")


@each_notebook
def test_a_notebook_was_run_from_top_to_bottom(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert pictures(notebook) == sum(cell.source.count("plt.show()") for cell in cells) > 0


@each_notebook
def test_the_outputs_hold_no_error_and_nothing_on_stderr(path):
    for output in outputs(nbformat.read(path, as_version=4)):
        assert output.output_type != "error", output.evalue
        assert output.get("name") != "stderr", output.text


@each_notebook
def test_a_notebook_prints_only_the_warnings_that_its_prose_explains(path):
    printed = sum(text.count("Warning: ") for text in texts(nbformat.read(path, as_version=4)))
    assert printed == WARNINGS_EXPLAINED.get(path.name[0], 0)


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
