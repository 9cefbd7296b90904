"""Models that a comparison trains itself, and the paper's figures, which use them."""

import csv
from pathlib import Path

import pytest
from support import ROOT

import neuralpolar as npl

QUICK = {"model": "mine", "steps": 30, "test_frames": 2, "validation_frames": 2}
FIGURES = sorted(path.stem for path in (ROOT / "configs/experiment").glob("figure_*"))


@pytest.mark.long
def test_a_model_is_trained_once_for_each_channel_and_kept(tmp_path):
    channels, shaped = [npl.channels.BSC(p) for p in (0.02, 0.2)], npl.InputProcess.bernoulli(0.6)
    decoders = [QUICK | {"label": "ours"}, "sc", {"decoder": "sc", "process": shaped, "label": "p"}]
    options = {"n": [16, 32], "design_frames": 300, "max_frames": 300, "out": tmp_path}
    rows = npl.compare(channels, decoders, **options)
    assert [row.label for row in rows] == ["ours", "sc", "p"] * 4
    assert rows[2].digest != rows[1].digest and rows[0].fer < 0.05 < rows[3].fer
    kept = [npl.load(own) for own in sorted(tmp_path.glob("models/*/model.safetensors"))]
    assert [own.provenance["channel"]["p"] for own in kept] == [0.02, 0.2]
    again = npl.compare(channels, decoders, **options, resume=True)
    assert [row.frame_errors for row in again] == [row.frame_errors for row in rows]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("{label:a}", "either a decoder or a model"),
        ("{decoder:sc,steps:3}", "steps does not go with decoder=sc"),
        ("{model:mine,out:elsewhere}", "key out of decoders is unknown"),
        ("{model:mine,input:{process:bernoulli}}", "input.p is unknown or missing"),
    ],
)
def test_bad_entries(cli, entry, cause):
    done = cli(f"compare decoders=[{entry}]")
    assert done.status == 1 and cause in done.err


@pytest.mark.long
@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_takes_overrides_and_has_the_stored_curves(cli, name):
    small = "code.n=16 code.design_frames=200 max_frames=50 trainer.steps=10 +trainer.test_frames=2"
    small += " channel.memory=2" * (name == "figure_6b")
    rows = cli(f"compare experiment={name} {small} out=a").result("a")["results"]
    stored = csv.DictReader((ROOT / f"experiments/{name}.csv").read_text().splitlines())
    assert {row["label"] for row in rows} == {
        row["label"] for row in stored if not row["overrides"]
    }
    assert {row["n"] for row in rows} == {16}
    assert Path("a/error_rates.pdf").read_bytes().startswith(b"%PDF")
