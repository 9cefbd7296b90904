"""`compare`, `simulate` and their plots from Python."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm
from support import bits

import neuralpolar as npl
from neuralpolar import display
from neuralpolar.workflows import simulate

BSC = npl.channels.BSC(0.1)
SMALL = {"n": [8, 16], "design_frames": 200, "max_frames": 400, "min_frame_errors": 400}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counts(rows):
    return [(row.frames, row.frame_errors, row.bit_errors) for row in rows]


def test_a_sweep_has_the_repetition_codes_closed_form_and_is_plotted_along_it():
    variances, code = [1.0, 2.0, 4.0], npl.PolarCode(4, [3])
    channels = [npl.channels.AWGN(own) for own in variances]
    rows = npl.compare(channels, code=code, min_frame_errors=1000)
    exact = norm.sf(np.sqrt(4 / np.array(variances)))
    assert [row.fer for row in rows] == pytest.approx(exact, rel=0.12)
    assert not list(Path().iterdir())
    assert f"{rows[0].frame_errors}/{rows[0].frames}" in repr(rows)

    decoders = [npl.Decoder(code, npl.models.analytic(own)) for own in channels]
    for points in rows, list(map(npl.simulate, decoders, channels)):
        axes = Figure().subplots()
        assert npl.plot_error_rates(points, axes, out="a.svg", overwrite=True) is axes
        assert axes.get_xlabel() == "Noise variance"
        expected = np.column_stack([variances, [row.fer for row in points]])
        np.testing.assert_array_equal(axes.lines[0].get_xydata(), expected)
    assert b"<svg" in Path("a.svg").read_bytes()


def test_a_plot_is_labelled_as_in_a_paper_also_from_a_folder():
    channels = [npl.channels.AWGN(ebn0_db=own, rate=0.25) for own in (0, 1)]
    options = {"n": 32, "k": 8, "method": "gaussian", "max_frames": 200, "list_size": [1, 8]}
    npl.compare(channels, crc="crc6", out="a", **options)
    assert b"/Type3" not in (pdf := Path("a/error_rates.pdf").read_bytes()) and b"/Font" in pdf
    plain = npl.compare(channels, {"sc": "sc", "Ours": "sc"}, **options)
    for rows, axis, legend in [
        (npl.merge("a"), "Eb/N0 (dB)", ["SC", "CA-SCL, L = 8"]),
        (plain, "Eb/N0 (dB)", ["SC", "SCL, L = 8", "Ours", "Ours, SCL, L = 8"]),
        (plain[:4], "List size L", ["SCL", "Ours, SCL"]),
    ]:
        axes = npl.plot_error_rates(rows, Figure().subplots())
        assert (axes.get_xlabel(), axes.get_legend_handles_labels()[1]) == (axis, legend)


def test_models_of_one_kind_and_channels_without_numbers_are_told_apart():
    models = [npl.load("ising-trellis"), npl.load("ising-trellis")]
    channels = [npl.channels.Ising(), npl.channels.Ising()]
    rows = npl.compare(channels, models, 8, design_frames=99, max_frames=99)
    assert len({(row.label, row.channel[rows.swept]) for row in rows}) == 4


def test_shards_add_up_as_objects_and_as_folders():
    shards = [npl.compare(BSC, shard=i, shards=2, out=f"a/{i}", **SMALL) for i in (0, 1)]
    total = np.add(*map(counts, shards)).tolist()
    assert counts(shards[0]) != counts(shards[1]) and total[0][0] == 400
    assert counts(npl.merge(shards)) == counts(npl.merge("a", out="b")) == list(map(tuple, total))
    assert Path("b/error_rates.png").exists()
    other = npl.compare(npl.channels.BSC(0.2), shard=1, shards=2, **SMALL)
    for wrong, cause in (shards[0], "are one shard"), (other, "differ in"):
        with pytest.raises(npl.InputError, match=cause):
            npl.merge([shards[0], wrong])


def test_an_interrupted_comparison_resumes(monkeypatch):
    whole, count_errors, lengths = npl.compare(BSC, **SMALL), simulate.count_errors, []

    def interrupted_once(decoder, *arguments):
        lengths.append(decoder.code.n)
        if len(lengths) == 2:
            raise KeyboardInterrupt
        return count_errors(decoder, *arguments)

    monkeypatch.setattr(simulate, "count_errors", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        npl.compare(BSC, out="a", resume=True, **SMALL)
    with pytest.raises(npl.InputError, match="resume needs that"):
        npl.compare(BSC, resume="a", rate=0.5, **SMALL)
    assert counts(npl.compare(BSC, resume="a", **SMALL)) == counts(whole)
    assert lengths == [8, 16, 16]


def test_a_model_is_never_tested_on_what_it_has_seen():
    x = bits(5000)
    run = npl.train(npl.Capture(x, y := BSC(x)), "mine", steps=20)
    decoder = npl.Decoder(npl.PolarCode(8, [7]), run.model)
    assert npl.simulate(decoder, npl.Capture(x, y)).frames == 1000 // 8
    with pytest.raises(npl.InputError, match="has seen"):
        npl.simulate(decoder, npl.Capture(x, y, [0.1, 0.1, 0.8]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: npl.compare(BSC, "viterbi"), "neither a file nor one of the shipped"),
        (lambda: npl.compare(BSC, n=8, code=npl.PolarCode(8, [7])), "code fixes the code"),
        (lambda: npl.compare(BSC, lst_size=8), "lst_size is not an argument"),
        (lambda: npl.compare(lambda x: x), "no exact decoder"),
        (lambda: npl.compare(BSC, resume=True), "give that too"),
        (lambda: npl.simulate(npl.models.LLR(), BSC), "use Decoder"),
        (lambda: npl.train("link.npz"), "not callable"),
        (lambda: npl.train(BSC, "lstm"), "model='lstm' is unknown"),
        (lambda: npl.train(BSC, npl.models.LLR()), "no weights to train"),
        (lambda: npl.plot_error_rates([]), "one or more results"),
    ],
)
def test_bad_arguments_name_their_cause(call, cause):
    with pytest.raises(npl.InputError, match=cause):
        call()


def test_a_comparison_says_whether_it_is_complete(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen, measure = [], sys.modules[npl.compare.__module__].measure

    def watching(*arguments):
        seen.extend(json.loads(path.read_text())["complete"] for path in Path().glob("a/*.json"))
        return measure(*arguments)

    monkeypatch.setattr(sys.modules[npl.compare.__module__], "measure", watching)
    sizes = {"n": [4, 8], "design_frames": 9, "max_frames": 9, "shards": 2}
    assert npl.compare(npl.channels.BSC(), out="a", **sizes).is_complete and seen == [False]
    assert json.loads(Path("a/result.json").read_text())["complete"]
    assert "(incomplete)" in repr(npl.merge("a"))


def test_labels_and_titles_say_what_was_measured():
    channel = npl.channels.ISI(taps=[1, 0.5, 0.2, 0.1])
    rows = npl.compare(channel, {"_old": "sc", "$new": "sc"}, 4, design_frames=9, max_frames=9)
    assert repr(rows).startswith("ISI, memory=3,")
    legend = npl.plot_error_rates(rows).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["_old", "$new"]


def test_a_log_gets_progress_now_and_then(capsys, monkeypatch):
    monkeypatch.setattr(display.time, "monotonic", iter(range(0, 999, 20)).__next__)
    with display.progress("work") as show:
        for done in range(1, 4):
            show(done, 4)
    assert capsys.readouterr().err == "work: 50%, 0:00:40 left\nwork: 80.0 s\n"
