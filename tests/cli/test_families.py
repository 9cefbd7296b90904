"""Any length, 5G and PAC codes on the command line."""

from pathlib import Path

import numpy as np
import pytest

import neuralpolar as npl


@pytest.mark.parametrize(
    ("making", "channel"),
    [
        ("design channel=ising code.n=300 code.k=60 code.design_frames=500", "ising"),
        ("design channel=qam code.n=90 code.k=40 code.design_frames=500", "qam"),
        ("design channel=ising code.n=128 code.k=20 code.convolution=0o133", "ising"),
        ("convert code=nr code.k=361 code.n=1089 target=code.json", "awgn"),
        ("convert code=nr code.link=broadcast code.k=32 target=code.json", "isi"),
    ],
)
def test_a_file_goes_through(cli, making, channel):
    cli(f"{making} out=.").result(".")
    Path("file").write_bytes(bytes(range(30)))
    for line in [
        "encode code.path=code.json source=file target=x.npy",
        f"transmit channel={channel} source=x.npy target=y.npy",
        f"decode code.path=code.json channel={channel} list_size=8 source=y.npy target=back",
    ]:
        run = cli(line)
        assert (run.status, run.err) == (0, "")
    assert np.load("x.npy").shape[1] == npl.load_code("code.json").n
    assert Path("back").read_bytes() == bytes(range(30))


def test_5g_messages_need_no_file_of_the_code(cli):
    code = "code=nr code.link=downlink code.k=40 code.length=108 code.rnti=17921"
    np.save("m.npy", messages := np.random.default_rng(0).integers(2, size=(5, 40)))
    cli(f"encode {code} source=m.npy target=x.npy out=a").result("a")
    np.save("y.npy", 6.0 * np.load("x.npy") - 3)
    cli(f"decode {code} decoder=llr source=y.npy target=back.npy out=b").result("b")
    assert (np.load("back.npy") == messages).all()
    other = cli(f"decode {code[:-1]} decoder=llr source=y.npy target=c.npy out=c")
    assert other.result("c")["bad_frames"] == [0, 1, 2, 3, 4]


def test_bp_has_no_list_and_resumes(cli):
    line = "compare channel=awgn channel.ebn0_db=3 code=nr code.k=32 code.n=100 max_frames=300"
    rows = cli(f"{line} decoders=[bp,sc] list_size=[1,8] out=a").result("a")["results"]
    assert [(row["label"], row["list_size"]) for row in rows] == [("bp", 1), ("sc", 1), ("sc", 8)]
    assert rows[2]["fer"] < rows[0]["fer"] < 0.5
    assert cli("compare resume=a").result("a")["results"] == rows


def test_a_recording_tests_any_length():
    rng = np.random.default_rng(0)
    capture = npl.Capture(x := rng.choice([-1.0, 1.0], 60_000), x + rng.normal(0, 0.6, len(x)))
    model = npl.train(capture, "mine", steps=100).model
    for matching in "shorten", "puncture", "repeat":
        code = npl.design_code(model, capture, 100, 45, frames=1000, matching=matching)
        count = npl.simulate(npl.Decoder(code, model), capture)
        assert count.frames > 100 and count.fer < 0.05
    with pytest.raises(npl.InputError, match="uncoded bits"):
        npl.simulate(npl.Decoder(npl.NRCode(20, 100), model), capture)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("compare code=nr code.k=5 code.n=100", "code.k=5 is out of range"),
        ("compare code=nr code.k=50", "code.n"),
        ("design code=nr code.k=50 code.n=100", "needs no design"),
        ("compare channel=awgn code.convolution=0o133 decoders=[bp]", "bp needs"),
        ("design checkpoint=ising-shaped code.n=100 code.k=20", "use 64 or 128"),
        ("design code.n=100 code.matching=cut", "shorten, puncture"),
    ],
)
def test_mistakes_are_named(cli, line, cause):
    run = cli(line)
    assert run.status == 1 and cause in run.err


@pytest.mark.parametrize(
    ("text", "format"),
    [
        ("0.996\n0.879\n0.809\n0.316\n0.684\n0.191\n0.121\n0.004\n", "low_is_best"),
        ("z = [0.996, 0.879, 0.809, 0.316,\n 0.684, 0.191, 0.121, 4e-3];", "low_is_best"),
        ("mean\n0.04\n0.41\n0.61\n3.29\n1\n4.56\n5.78\ninf\n", "high_is_best"),
        ("0 0 0 9 0 9 9 9", "high_is_best"),
    ],
)
def test_a_design_as_scores(tmp_path, text, format):
    (file := tmp_path / "scores.txt").write_text(text)
    assert npl.import_code(file, format, k=4).info_set == (3, 5, 6, 7)


def test_scores_the_wrong_way_round_are_refused(tmp_path):
    np.save(file := tmp_path / "z.npy", [index.bit_count() + index / 99 for index in range(64)])
    with pytest.raises(npl.InputError, match="format=high_is_best"):
        npl.import_code(file, "low_is_best", k=20)
    np.save(file, [np.nan, 1.0])
    with pytest.raises(npl.InputError, match="NaN"):
        npl.import_code(file, "low_is_best", k=1)
