"""The experiments' quick modes, and the shipped models."""

import csv
import re
import runpy
import sys
from pathlib import Path

import interface
import pytest
from support import ROOT

import neuralpolar as npl

INDEX = list(csv.DictReader((ROOT / "checkpoints" / "index.csv").read_text().splitlines()))
PLOTS = sorted((ROOT / "experiments").glob("*.png"))
FIGURES = [path.stem for path in PLOTS if path.with_suffix(".py").exists()]
# From separate programs: the limit at N = 1024, with uniform inputs.
LIMITS = {"awgn": 0.7216, "ising": 0.4504, "trapdoor": 0.4987, "isi": 0.877, "ma-noise": 0.834}
LIMITS["isi6"] = 0.871


@pytest.mark.parametrize("name", FIGURES)
@pytest.mark.long
def test_a_figure_in_quick_mode_has_the_curves_of_the_committed_one(name, tmp_path, monkeypatch):
    script = ROOT / "experiments" / f"{name}.py"
    if "from sionna" in script.read_text():
        pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
    runpy.run_path(str(script))

    def curves(path):
        return {
            (row["panel"], row["curve"]) for row in csv.DictReader(path.read_text().splitlines())
        }

    assert curves(Path("runs", name, f"{name}.csv")) == curves(script.with_suffix(".csv"))
    assert Path("runs", name, f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("row", INDEX, ids=lambda row: row["name"])
@pytest.mark.long
def test_a_shipped_model_has_the_rate_in_the_index(row, cli):
    result = cli(f"capacity checkpoint={row['name']} frames=64 seed=1 out=a").result("a")
    rate, listed = result["information_rate"], float(row["information_rate"])
    assert rate == pytest.approx(listed, abs=4 * result["information_rate_se"])
    assert result["information_rate_se"] < 0.004
    if row["name"] != "ising-shaped":
        assert listed == pytest.approx(LIMITS[row["name"].rpartition("-")[0]], rel=0.02)


def test_the_optimised_input_beats_0_535_by_the_channels_own_law(cli):
    result = cli("capacity checkpoint=ising-shaped estimator=exact frames=256 out=a").result("a")
    assert result["information_rate"] - 3 * result["information_rate_se"] > 0.535


def test_the_index_lists_every_shipped_model_and_they_stay_small():
    files = list((ROOT / "checkpoints").glob("*.safetensors"))
    assert {file.stem for file in files} == {row["name"] for row in INDEX}
    assert sum(file.stat().st_size for file in files) < 10**7
    with pytest.raises(npl.InputError, match=r"neither a file nor one of the shipped .*ising-nsc"):
        npl.load("ising-nsx")


@pytest.mark.parametrize(
    "script", sorted((ROOT / "experiments").glob("*.py")), ids=lambda own: own.stem
)
def test_an_experiment_uses_public_names_only(script):
    public = interface.names()
    for module, names in re.findall(
        r"from neuralpolar\.?(\S*) import (\([^)]*|.*)", script.read_text()
    ):
        assert all(f"{module}.{name}".lstrip(".") in public for name in re.findall(r"\w+", names))
