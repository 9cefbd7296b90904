"""The examples in the docs."""

import json
import re
import runpy
import shutil
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

from neuralpolar.backends.choice import NATIVE
from neuralpolar.devices import as_device
from neuralpolar.models.learned import NAMED_VARIANTS

NOTEBOOKS = sorted((ROOT / "docs/notebooks").glob("*.ipynb"))


def follow(page, cli):
    """Run a page's blocks in order. One whose first line names a file is saved as that file."""
    names, text = {}, (ROOT / "docs" / page).read_text()
    for language, block in re.findall(r"```(python|sh|yaml)\n(.*?)```", text, re.DOTALL):
        if named := re.search(r"^# file: (\S+)$", block, re.MULTILINE):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block)
        elif language == "python":
            exec(block, names)
        else:
            for line in block.replace("\\\n", "").splitlines():
                run = cli(line.removeprefix("neuralpolar "))
                assert (run.status, run.err) == (0, ""), line
    return names


@pytest.mark.long
def test_from_a_capture_to_a_decoder(cli):
    follow("walkthrough.md", cli)
    result = json.loads(Path("link/result.json").read_text())
    assert result["capture_reading"]["samples_per_symbol"] == pytest.approx(2.5, rel=1e-5)
    assert result["information_rate"] > result["baseline_rate"]
    assert Path("back.json").read_bytes() == Path("code/code.json").read_bytes()


def test_adding_a_channel_and_a_model(cli):
    try:
        names = follow("extending.md", cli)
    finally:
        NAMED_VARIANTS.pop("shift_trellis", None)
        sys.modules.pop("my_parts", None)
    assert type(names["model"]) is names["Small"] and names["model"].h.in_features == 8
    assert names["decoder"].backends_used == {NATIVE.get(as_device("auto").type, "torch")}
    exact, learned = json.loads(Path("both/result.json").read_text())["results"]
    assert learned["label"] == "shift_trellis"
    assert learned["fer_interval"][0] < exact["fer_interval"][1] < 0.5
    assert "imports=[MODULE]" in cli("design checkpoint=own/model.safetensors channel=bsc").err


def test_the_source_coding_examples(cli):
    shutil.copy(ROOT / "README.md", "notes.txt")
    names = follow("compression.md", cli)
    assert Path("back.txt").read_bytes() == Path("notes.txt").read_bytes()
    assert names["restored"].long().equal(names["x"])


@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_python_examples(cli):
    names = follow("library.md", cli)
    assert names["fer"] == pytest.approx(1739 / 40_000, abs=0.015)
    assert 1 - names["loss"].item() > 0.35 and names["gain"].item() != 1
    assert Path("errors.png").exists() and Path("waterfall.pdf").exists()


@pytest.mark.long
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_plots_and_runs(path, tmp_path):
    def shown(kind):
        cells = (cell.get("outputs", []) for cell in notebook.cells)
        return [
            own.data[kind] for outputs in cells for own in outputs if kind in own.get("data", {})
        ]

    notebook = nbformat.read(path, 4)
    plots = len(shown("image/png"))
    (first,) = (cell for cell in notebook.cells if "QUICK = False" in cell.source)
    first.source = first.source.replace("QUICK = False", "QUICK = True")
    NotebookClient(notebook, startup_timeout=300).execute(cwd=str(tmp_path))
    assert len(shown("image/png")) == plots >= 2


@pytest.mark.long
def test_the_examples_of_onnx_and_sionna(cli):
    pytest.importorskip("onnxruntime")
    sionna = pytest.importorskip("sionna.phy")
    sionna.config.seed = 0
    names = follow("deploying.md", cli)
    assert names["message"].all() and names["passed"].all() and names["errors"].fer < 0.03
    theirs = names["PolarSCLDecoder"](names["frozen"], 128, list_size=8)(names["logits"])
    assert (names["decoder"](names["logits"]) == theirs).all(1).float().mean() > 0.99
    assert 0.9 < (theirs == names["bits"]).all(1).float().mean() < 0.99


def test_the_tables_are_those_of_the_stored_results():
    filled = runpy.run_path(str(ROOT / "docs/tools/tables.py"))["filled"]
    for page in (ROOT / "docs").glob("*.md"):
        assert filled(text := page.read_text()) == text, f"{page.name} needs `make tables`"


def test_the_table_of_papers_names_files_that_exist():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/papers.md").read_text())
    assert len(named) > 30
    for name in named:
        assert (ROOT / ("tests" if "test_" in name else "neuralpolar") / name).exists(), name


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in {re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in titles}


@pytest.mark.long
def test_the_examples_of_other_codes_and_of_soft_output(cli):
    names = follow("codes.md", cli)
    assert names["errors"].fer == pytest.approx(0.0166, rel=0.4)
    assert names["matrix"].sum(0).max() <= 64 and names["y"].grad.any()
