"""That the benchmark runs and counts rightly. No test depends on a speed."""

from pathlib import Path

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import neuralpolar as npl
from neuralpolar.benchmark.learned import operations, training_operations


def test_the_operation_count_equals_pytorchs():
    code, model = npl.PolarCode(32, [7, 13, 14, 15, 16, 23, 29, 30, 31]), npl.models.NSC()
    with FlopCounterMode(display=False) as counter:
        npl.Decoder(code, model, backend="torch")(torch.zeros(32))
    assert operations(model, code) == counter.get_total_flops()


def test_that_of_training_does_too():
    model, x = npl.models.NSC(), torch.zeros(16)
    with FlopCounterMode(display=False) as counter:
        npl.training_loss(model, x, x).backward()
    assert training_operations(model, 16) == counter.get_total_flops()


@pytest.mark.long
def test_a_quick_run_reports_every_part(cli, monkeypatch):
    monkeypatch.setattr("neuralpolar.benchmark.sionna_peer.is_installed", lambda: False)
    result = cli("bench quick=true device=cpu out=a").result("a")
    fer = {row["decoder"]: row["fer"] for row in result["decoders"]}
    assert fer["compiled SC, exact"] == fer["tensor SC, exact"]
    assert max(fer.values()) < 0.3
    assert [row["memory"] for row in result["complexity"]] == [1, 2]
    assert result.keys() >= {"simulation", "nsc", "lengths", "batches", "lists", "hardware"}
    assert [row["times_plain"] for row in result["sparse"] if row["code"] == "plain"] == [1, 1]
    sizes = {(row["file"], row["coder"]): row["bits_per_byte"] for row in result["compression"]}
    assert sizes["random, with side", "neuralpolar"] < 8 < sizes["random, with side", "zlib"]
    assert {row["backend"] for row in result["backends"]} == {"numba"}
    assert max(row["differing"] for row in result["backends"]) < 0.2
    assert "| compiled SC, 8-bit min-sum |" in Path("a/tables.md").read_text()
    assert Path("a/speed.png").exists() and Path("a/complexity.png").exists()
