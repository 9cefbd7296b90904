from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, bits

MODEL = FIXTURES / "nsc-v1.safetensors"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fly", "not a command"),
        ("compare channel=deletion code.n=1000 code.guard_n0=4", "n=1000 is not a power of two"),
        ("design code.n=64 code.k=65", "code.k=65 is more than the block length 64"),
        ("design code.k=5 code.rate=0.5", "give only one"),
        ("compare code.n=[8,16,32] code.k=[1,2]", "one value for each"),
        ("compare lst_size=8", "unknown key 'lst_size'"),
        ("train trainer.stepz=8", "unknown key 'trainer.stepz'"),
        ("train +trainer.stepz=8", "trainer.stepz is unknown"),
        ("train +channel.p=8", "unexpected keyword argument 'p'"),
        ("train channel=isling", "channel=isling is unknown; use one of"),
        ("train steps", "cannot read 'steps'"),
        ("train trainer.steps=many", "trainer.steps='many' is not a whole number"),
        ("train model.hidden=0", "model.hidden=0 is out of range"),
        ("train channel=bsc channel.p=2", "channel.p=2 is out of range"),
        ("train channel=capture", "channel.path needs a value"),
        ("train channel=capture channel.path=shapes.npz", "give both one row a symbol"),
        ("train channel=capture channel.path=nan.npz", "NaN or infinite at row 5"),
        ("train channel=custom channel._target_=nowhere.f", "cannot be imported"),
        ("train resume=cut.safetensors", "not a training checkpoint"),
        ("train out=nan.npz", "is a file"),
        ("compare checkpoint=none.safetensors", "none.safetensors does not exist"),
        ("compare checkpoint=cut.safetensors", "truncated"),
        (f"compare checkpoint={MODEL} channel=capture channel.path=qam.npz", "expects one real"),
        ("compare decoders=[neural]", "add checkpoint=FILE"),
        ("compare decoders=[viterbi]", "use one of sc, segmented, sct, neural"),
        ("compare channel=ma_noise decoders=[sct]", "sct does not apply: MANoise has no finite"),
        ("compare channel=capture channel.path=qam.npz decoders=[sct]", "no known law or trellis"),
        ("compare channel=capture channel.path=qam.npz code.n=8192", "too few for a block"),
        ("compare code.order=natural", "bit_reversed"),
        ("compare code.path=nan.npz", "not valid JSON"),
        ("compare checkpoint=ising-nsx", "one of the shipped"),
        ("train input=bernoulli input.p=1", "input.p=1 is out of range"),
        ("train input=markov input.table=[1,2]", "input.table has shape [2]"),
        ("train input=markov model=mine", "independent input bits"),
        ("train input=learned input.states=99", "input.states=99 is out of range"),
        ("train input=learned channel=capture channel.path=qam.npz", "only input=uniform"),
        ("train model=dine model.window=2", "window=0"),
        ("train teacher=ising-shaped input=uniform", "leave out input="),
        ("compare input=learned", "needs checkpoint="),
        ("compare checkpoint=ising-nsc input=markov", "made for uniform input"),
        ("design channel=awgn code.target_fer=1e-12", "cannot be confirmed"),
        ("design code.crc=11", "code.crc=11 is no name or polynomial"),
        ("design code.convolution=155", "does not tell its base"),
        ("design code.shaping=best", "code.shaping='best' is unknown"),
        ("capacity estimator=guess", "use one of mine, dine, decoder, exact"),
        ("capacity estimator=exact channel=ma_noise", "no finite trellis"),
        ("train device=cuda", "finds no CUDA GPU"),
        ("train device=tpu", "device='tpu' is unknown"),
    ],
)
def test_bad_input_gives_one_line_and_writes_nothing(line, cause, cli, monkeypatch):
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    np.savez("shapes.npz", x=bits(5), y=np.zeros(4))
    np.savez("nan.npz", x=bits(8), y=np.where(np.arange(8) == 5, np.nan, 0))
    np.savez("qam.npz", x=bits(2000, 4), y=bits(2000, 4).numpy() @ [1, 2, 1j, 2j])
    Path("cut.safetensors").write_bytes(MODEL.read_bytes()[:-10])
    before = set(Path().iterdir())

    run = cli(line)
    assert run.status == 1
    assert run.err.startswith("error: ") and run.err.count("\n") == 1
    assert cause in run.err
    assert set(Path().iterdir()) == before
