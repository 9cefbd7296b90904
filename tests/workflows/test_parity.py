"""For one seed, a function and its command give the same result."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import bits

import neuralpolar as npl
from neuralpolar.devices import as_device

TINY = {"steps": 12, "validate_every": 5, "validation_frames": 2, "test_frames": 4, "n": 16}
KEYS = " ".join(f"trainer.{key}={value}" for key, value in TINY.items())


def counts(rows):
    rows = rows.records() if isinstance(rows, npl.Comparison) else rows
    return [[row[key] for key in ("label", "k", "frames", "bit_errors")] for row in rows]


def assert_same_weights(model, path):
    weights = model.state_dict(), npl.load(path).state_dict()
    torch.testing.assert_close(*weights, atol=0, rtol=0, check_device=False)


@pytest.mark.parametrize(
    ("keys", "model", "options"),
    [
        ("", "nsc", {}),
        ("", "neural_trellis", {}),
        ("input=markov", "nsc_paper", {"process": npl.InputProcess.markov(0.3)}),
        ("teacher=isi-trellis", "nsc", {"teacher": "isi-trellis"}),
        ("trainer.dine_steps=3", "dine", {"dine_steps": 3}),
        ("input=learned input.steps=3", "mine", {"process": npl.LearnedInput(steps=3)}),
    ],
)
@pytest.mark.filterwarnings("ignore:the model finds no information")
@pytest.mark.long
def test_train(keys, model, options, cli):
    result = cli(f"train channel=isi model={model} {keys} {KEYS} seed=3 out=a").result("a")
    run = npl.train(npl.channels.ISI(), model, seed=3, **TINY, **options)
    assert_same_weights(run.model, "a/model.safetensors")
    assert run.information_rate == result["information_rate"]
    stored = npl.load("a/model.safetensors").provenance
    assert run.model.provenance | {"train_seconds": 0} == stored | {"train_seconds": 0}
    assert [path.name for path in Path().iterdir()] == ["a"]


@pytest.mark.long
def test_from_a_capture_to_its_error_counts(cli):
    x = bits(20_000).numpy()
    np.savez("a.npz", x=x, y=np.roll(x, 4) + np.random.default_rng(0).normal(0, 0.4, len(x)))
    capture, model = npl.Capture.read("a.npz"), "checkpoint=a/model.safetensors"
    cli(f"train channel=capture channel.path=a.npz model=mine {KEYS} out=a").result("a")
    run = npl.train(capture, "mine", **TINY)
    assert_same_weights(run.model, "a/model.safetensors")

    cli(f"design {model} code.n=32 code.k=16 code.design_frames=500 seed=2 out=b").result("b")
    code = npl.design_code(run.model, capture, 32, 16, frames=500, seed=2)
    assert code == npl.load_code("b/code.json")

    (row,) = cli(f"compare {model} code.path=b/code.json out=c").result("c")["results"]
    errors = npl.simulate(npl.Decoder(code, run.model), capture)
    assert (errors.frames, errors.bit_errors) == (row["frames"], row["bit_errors"])
    assert errors.frames == 4000 // 32 - 1 and errors.bit_errors


def test_compare_and_simulate(cli):
    line = "compare channel=isi channel.noise_var=[0.5,1] checkpoint=isi-trellis code.n=[16,32]"
    line += " max_frames=2000"
    result = cli(f"{line} code.rate=0.6 code.design_frames=300 list_size=[1,2] seed=5 out=a")
    channels = [npl.channels.ISI(noise_var=own) for own in (0.5, 1)]
    options = {
        "rate": 0.6,
        "design_frames": 300,
        "list_size": [1, 2],
        "seed": 5,
        "max_frames": 2000,
    }
    rows = npl.compare(channels, ["exact", npl.load("isi-trellis")], [16, 32], **options)
    assert len(rows) == 24 and counts(rows) == counts(result.result("a")["results"])

    model = npl.models.analytic(channels[0]).to(as_device("auto"))  # where `compare` runs
    code = npl.design_code(model, channels[0], 16, rate=0.6, frames=300, seed=5)
    alone = npl.simulate(npl.Decoder(code, model), channels[0], max_frames=2000, coset=True, seed=5)
    assert (alone.frames, alone.bit_errors) == (rows[2].frames, rows[2].bit_errors)


def test_capacity(cli):
    line = "capacity channel=bsc estimator=mine input=learned steps=5 frames=4 seed=1 out=a"
    result = cli(line).result("a")
    found = npl.capacity(npl.channels.BSC(), "mine", process="learned", steps=5, frames=4, seed=1)
    assert (found.information_rate, found.process.table, found.bound) == tuple(
        result[key] for key in ("information_rate", "input_table", "bound")
    )


def test_sending_a_file(cli):
    channel = npl.channels.AWGN(0.3)
    code = npl.design_code(model := npl.models.analytic(channel), channel, 256, 128, frames=500)
    npl.save_code(code, "code.json")
    Path("file").write_bytes(bytes(range(200)))
    cli("encode code.path=code.json source=file target=x.npy out=a").result("a")
    cli("transmit channel=awgn channel.noise_var=0.3 source=x.npy target=y.npy out=b").result("b")
    npl.encode_file(code, "file", "x2.npy")
    npl.transmit_file(channel, "x2.npy", "y2.npy")
    assert Path("y2.npy").read_bytes() == Path("y.npy").read_bytes()
    assert npl.decode_file(npl.Decoder(code, model), "y2.npy", "back").bytes == 200
    assert Path("back").read_bytes() == bytes(range(200))

    np.save("cut.npy", np.load("y.npy") * (np.arange(19) != 7)[:, None])
    with pytest.raises(npl.DamagedError) as damage:
        npl.decode_file(npl.Decoder(code, model), "cut.npy", "never")
    assert damage.value.transfer.bad_frames == (7,) and not Path("never").exists()
    with pytest.raises(npl.InputError, match="exists"):
        npl.encode_file(code, "file", "x2.npy")
