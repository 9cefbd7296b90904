import csv
from pathlib import Path

import pytest
from scipy.stats import norm

import neuralpolar as npl


def test_a_swept_ebn0_gives_the_repetition_codes_closed_form(cli):
    line = "compare channel=awgn channel.ebn0_db=[0,3] code.n=[4,8] code.k=1 min_frame_errors=2000"
    run = cli(f"{line} out=a")
    rows = run.result("a")["results"]
    assert [(row["n"], row["ebn0_db"]) for row in rows] == [(4, 0), (4, 3), (8, 0), (8, 3)]
    for row in rows:
        exact = norm.sf((2 * 10 ** (row["ebn0_db"] / 10)) ** 0.5)
        assert row["fer"] == pytest.approx(exact, rel=0.08)
        assert row["fer_interval"][0] < row["fer"] < row["fer_interval"][1]
        assert f"{row['frame_errors']}/{row['frames']}" in run.out
    table = csv.DictReader(Path("a/results.csv").read_text().splitlines())
    assert [float(row["fer"]) for row in table] == [row["fer"] for row in rows]
    assert Path("a/error_rates.png").read_bytes().startswith(b"\x89PNG")
    assert "min_frame_errors: 2000" in Path("a/config.yaml").read_text()


def test_a_designed_code_meets_its_prediction_and_a_list_beats_it(cli):
    design = cli("design code.n=64 code.k=14 code.crc=crc6 code.design_frames=10000 out=a").result(
        "a"
    )
    assert npl.load_code("a/code.json").k == 14
    assert Path("a/polarisation.png").exists()
    line = "compare code.path=a/code.json decoders=[sct] list_size=[1,8] min_frame_errors=300"
    single, listed = cli(f"{line} max_frames=6000 out=b").result("b")["results"]
    assert single["fer"] == pytest.approx(design["predicted_fer"], rel=0.35)
    assert listed["fer"] < single["fer"] / 3


def test_multirun_keeps_its_jobs_apart_and_seeds_repeat(cli):
    run = cli("compare channel=bsc code.n=16 code.design_frames=500 seed=1,2,1 out=a --multirun")
    errors = [run.result(f"a/{job}")["results"][0]["bit_errors"] for job in range(3)]
    assert errors[0] == errors[2] != errors[1]
    assert [path.name for path in Path().iterdir()] == ["a"]


def test_results_are_replaced_only_on_request(cli):
    line = "design channel=bec code.n=8 code.design_frames=100 out=a"
    cli(f"{line} code.k=2")
    assert "overwrite=true" in cli(f"{line} code.k=3").err
    assert npl.load_code("a/code.json").k == 2
    assert cli(f"{line} code.k=3 overwrite=true").result("a")["k"] == 3


@pytest.mark.long
def test_equalising_first_lies_between_ignoring_the_memory_and_the_trellis(cli):
    line = "compare channel=isi code.n=128 code.k=84 code.design_frames=1000 max_frames=2000"
    rows = cli(f"{line} decoders=[sc,equalised,sct] out=a").result("a")["results"]
    assert [row["decoder"] for row in rows] == ["sc", "equalised", "sct"]
    ignoring, equalised, exact = (row["fer"] for row in rows)
    assert ignoring > 2 * equalised > 4 * exact
    (row,) = cli(f"{line} decoders=[equalised] checkpoint=isi-trellis out=b").result("b")["results"]
    assert equalised != row["fer"] == pytest.approx(equalised, rel=0.4)


def test_a_channel_without_a_trellis_is_equalised_by_the_learned_model(cli):
    line = "compare code.n=32 code.k=20 code.design_frames=500 max_frames=500"
    assert "train a model" in cli(f"{line} channel=ma_noise decoders=[equalised]").err
    run = cli(f"{line} checkpoint=ma-noise-nsc decoders=[sc,equalised,neural] out=a")
    ignoring, equalised, _ = (row["fer"] for row in run.result("a")["results"])
    assert equalised < 0.75 * ignoring
