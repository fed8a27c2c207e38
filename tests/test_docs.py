import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pyro_me as me
from pyro_me.training.plan import Plan

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
STEPS = 4
# Where the classes live that users are handed, and never import.
RETURNED = ("api.", "core.", "report.", "workflows.")


def examples(text):
    """Each python block, after enough blank lines for a traceback to name its line in the page."""
    blocks = re.finditer(r"^```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


@pytest.fixture
def short_training(monkeypatch):
    """The examples run as a user's would, but that a network's steps are cut from outside."""
    for_adam = Plan.for_adam
    monkeypatch.setattr(
        Plan, "for_adam", lambda rows, *a, **k: for_adam(rows, *a, **k).given(rows, STEPS)
    )


@pytest.mark.filterwarnings("ignore")  # some examples are there to show a warning
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_the_examples_run_from_top_to_bottom(page, short_training, tmp_path, monkeypatch, request):
    blocks = examples(PAGES[page])
    assert len(blocks) == PAGES[page].count("```python"), "a block is indented or left open"
    if re.search(r"datasets\.(sea_level|framingham)", "".join(blocks)):
        request.getfixturevalue("real_data")
    request.addfinalizer(lambda: plt.close("all"))
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with warnings.catch_warnings():
        # scikit-learn reports a fit or a score that failed only by a warning.
        warnings.filterwarnings("error", module="sklearn.model_selection")
        for block in blocks:
            exec(compile(block, str(ROOT / page), "exec"), names)


def test_every_included_table_exists():
    included = re.findall(r'--8<-- "([^:"]*)', "".join(PAGES.values()))
    assert included
    assert [name for name in included if not (ROOT / name).is_file()] == []


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    build = "mkdocs", "build", "--strict", "-f", "docs/config/mkdocs.yml", "-d", folder
    done = subprocess.run([sys.executable, "-m", *build], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_manual_builds_with_its_tables_inside_its_pages(site):
    heading = (ROOT / "docs/results/peers.md").read_text(encoding="utf-8").splitlines()[0]
    assert heading in (site / "benchmarks.html").read_text(encoding="utf-8")
    assert not list(site.glob("results/*.html"))


def test_formulas_are_typeset_and_no_page_fetches_anything(site):
    for path in site.rglob("*.html"):
        html = path.read_text(encoding="utf-8")
        assert "arithmatex" not in html and "$$" not in html, path.name
        assert not re.search(r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//', html), path.name
    method = (site / "method.html").read_text(encoding="utf-8")
    assert method.count("<math ") == len(re.findall(r"\$+[^$]+\$+", PAGES["docs/method.md"])) > 0


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda path: path.stem)
def test_a_tutorial_is_in_the_site_with_every_stored_output(path, site):
    cells = json.loads(path.read_bytes())["cells"]
    html = (site / "tutorials" / f"{path.stem}.html").read_text(encoding="utf-8")
    shown = re.findall(r'class="[^"]*\boutput\b|<img alt="The picture drawn', html)
    assert len(shown) == sum(len(cell.get("outputs", [])) for cell in cells)
    assert f"tutorials/{path.stem}.html" in (site / "index.html").read_text(encoding="utf-8")


def test_the_reference_has_every_exported_name_and_no_other(site):
    exported = set()
    for name in me.__all__:
        inner = getattr(getattr(me, name), "__all__", None)
        exported |= {f"{name}.{each}" for each in inner} if inner else {name}
    html = (site / "api.html").read_text(encoding="utf-8")
    headings = set(re.findall(r'<h3 id="pyro_me\.([\w.]+)"', html))
    assert {name for name in headings if not name.startswith(RETURNED)} == exported
    assert "<blockquote>" not in html, "an example's >>> was read as Markdown"
