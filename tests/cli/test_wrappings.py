"""Guard bands and sparse generators through the commands."""

import math
from pathlib import Path

import pytest

CONTENT = bytes(range(40))


def round_trip(cli, channel):
    Path("file").write_bytes(CONTENT)
    code = "code.path=code/code.json"
    cli(f"encode {code} source=file target=sent.npy out=e").result("e")
    cli(f"transmit {channel} source=sent.npy target=got.npy out=t").result("t")
    cli(f"decode {code} {channel} source=got.npy target=back out=d").result("d")
    return Path("back").read_bytes()


def test_a_file_crosses_the_deletion_channel_with_the_best_guard_bands(cli):
    channel = "channel=deletion channel.p=0.01"
    keys = "code.n=128 code.rate=0.2 code.guard_n0=[5,6] code.design_frames=64"
    result = cli(f"design {channel} {keys} out=code").result("code")
    assert {row["length"] for row in result["search"]} == {214, 170}
    assert all(row["rate"] == pytest.approx(0.2, abs=0.003) for row in result["search"])
    assert result["predicted_fer"] == min(row["fer"] for row in result["search"])
    assert round_trip(cli, channel) == CONTENT


def test_the_whole_word_decoder_beats_the_segmented_one(cli):
    keys = "code.n=32 code.k=12 code.guard_n0=3 code.design_frames=300 max_frames=500"
    rows = cli(f"compare channel=deletion {keys} out=a").result("a")["results"]
    segmented, whole = rows
    assert (segmented["decoder"], whole["decoder"], whole["length"]) == ("segmented", "sct", 56)
    assert whole["fer_interval"][1] < segmented["fer_interval"][0]


@pytest.mark.parametrize("channel", ["deletion", "insertion_deletion"])
@pytest.mark.long
def test_a_drift_model_learns_from_samples(cli, channel):
    short = "trainer.steps=120 trainer.n=16 trainer.validation_frames=2 trainer.test_frames=2"
    cli(f"train channel={channel} model=neural_drift {short} out=m").result("m")
    learned, exact = (
        cli(
            f"design checkpoint=m/model.safetensors decoder={name} code.n=32 code.k=4 "
            f"code.design_frames=500 out={name}"
        ).result(name)["information_rate"]
        for name in ("neural", "sct")
    )
    assert learned > 0.9 * exact > 0.2


@pytest.mark.parametrize("scheme", ["drs", "adrs"])
def test_a_sparse_code_counts_its_extra_uses_and_carries_a_file(cli, scheme):
    channel = "channel=awgn channel.noise_var=0.25"
    keys = f"code.n=128 code.k=64 code.max_column_weight=16 code.scheme={scheme}"
    result = cli(f"design {channel} {keys} code.design_frames=500 out=code").result("code")
    assert (result["rate"], result["unadjusted_rate"]) == (64 / result["length"], 0.5)
    loss = result["adjusted_ebn0_db"] - result["unadjusted_ebn0_db"]
    assert loss == pytest.approx(10 * math.log10(result["length"] / 128)) and loss > 0
    assert round_trip(cli, channel) == CONTENT


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("design channel=ising code.max_column_weight=8", "has memory"),
        ("design channel=bec code.max_column_weight=0", "code.max_column_weight=0 is out of range"),
        ("design channel=bec code.scheme=adrs", "no effect without code.max_column_weight"),
        ("design channel=bsc code.guard_n0=3", "a channel that deletes"),
        ("train channel=deletion model=nsc", "model=neural_drift"),
    ],
)
def test_what_does_not_go_together_is_named(cli, line, message):
    run = cli(line)
    assert run.status == 1
    assert message in run.err
