"""Under `auto`, a kernel that fails or errs leads to the tensor path and to right results."""

import ctypes
from dataclasses import replace

import pytest
import torch
from host_cuda import HostCard, as_a_gpu
from support import agrees, seeded

import neuralpolar as npl
from neuralpolar.backends.cuda import sampler
from neuralpolar.backends.cuda.card import Kernel
from neuralpolar.backends.cuda.sampler import law_of
from neuralpolar.backends.cuda.tables import packed_nodes
from neuralpolar.channels import AWGN, BSC, ISI, QAM
from neuralpolar.models import LLR, analytic

CODE = npl.PolarCode(32, [7, 11, 13, 14, 15, 19, *range(21, 32)], frozen_seed=1)
Y = torch.randn(300, 32, generator=seeded())
pytestmark = pytest.mark.filterwarnings("ignore:the CUDA kernel")


class Refusing(HostCard):
    """Its driver refuses a launch for more than `most` frames."""

    def __init__(self, status, most):
        super().__init__()
        self.status, self.most = status, most

    def load(self, variant):
        kernel = super().load(variant)

        def launch(blocks, words):
            if words[0] > self.most:
                raise RuntimeError(f"cuLaunchKernel failed with CUDA_ERROR_{self.status}")
            kernel.launch(blocks, words)

        return Kernel(launch, 2)


@pytest.mark.parametrize(
    ("status", "later", "backend"),
    [
        ("LAUNCH_OUT_OF_RESOURCES", 100, "torch"),
        ("OUT_OF_MEMORY", 100, "cuda"),
        ("OUT_OF_MEMORY", 0, "torch"),
    ],
)
@pytest.mark.parametrize("is_at_once", [False, True])
def test_a_refused_launch(status, later, backend, is_at_once):
    expected, decoder = (
        npl.Decoder(CODE, analytic(AWGN()), 1, "torch"),
        npl.Decoder(CODE, analytic(AWGN())),
    )
    truth = npl.simulate(expected, AWGN(), max_frames=3000)
    with as_a_gpu(card=(card := Refusing(status, later if is_at_once else 2**30))):
        npl.simulate(decoder, AWGN(), max_frames=9)
        card.most = later
        decoder.backends_used.clear()
        assert decoder(Y).equal(expected(Y)) and decoder.backends_used == {backend}
        assert agrees(
            truth, (count := npl.simulate(decoder, AWGN(), seed=1)).frame_errors, count.frames
        )
        assert npl.design_code(decoder.model, AWGN(), 32, 1, frames=300).info_set == (31,)


def test_a_named_back_end_says_that_its_launch_was_refused():
    with (
        as_a_gpu(card=Refusing("LAUNCH_FAILED", 100)),
        pytest.raises(npl.InputError, match="FAILED"),
    ):
        npl.Decoder(CODE, LLR(), backend="cuda")(Y)


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.parametrize("fault", ["every third frame", "later rounds", "the last frames"])
def test_a_kernel_that_spoils_some_frames(fault, size):
    class Spoiling(HostCard):
        def load(self, variant):
            kernel = super().load(variant)

            def launch(blocks, words):
                frames, address = words[0], words[3]
                at_once = blocks * 4 * (1 if size == 1 else 8)
                done = {"later rounds": min(frames, at_once), "the last frames": frames - 1}
                kernel.launch(blocks, [done.get(fault, frames), *words[1:]])
                for frame in range(2, frames * (fault not in done), 3):
                    ctypes.c_int8.from_address(address + frame * CODE.k).value ^= 1

            return Kernel(launch, 64)

    with as_a_gpu(card=Spoiling()):
        decoder = npl.Decoder(CODE, LLR(), size)
        assert decoder(Y).equal(npl.Decoder(CODE, LLR(), size, "torch")(Y))
    assert decoder.backends_used == {"torch"}


@pytest.mark.parametrize("channel", [AWGN(1), AWGN(1e-4), ISI(1), QAM(16), BSC(0.01)], ids=repr)
def test_a_sampler_with_the_wrong_noise_is_not_used(channel, monkeypatch):
    def weaker(channel):
        law = law_of(channel)
        if law.table.is_floating_point():
            law.table[0] *= 0.7
            return law
        return law_of(BSC(0.005))

    decoder = npl.Decoder(CODE, analytic(channel))
    for is_faulty in False, True:
        with as_a_gpu(card=HostCard()) as card:
            if is_faulty:
                monkeypatch.setattr(sampler, "law_of", weaker)
            npl.simulate(decoder, channel, max_frames=100)
        assert ("count.cu" in card.launched) != is_faulty


def test_the_tensor_path_launches_nothing(cli):
    keys = "channel=awgn code.n=32 code.k=8 code.design_frames=64 device=cpu backend=torch"
    with as_a_gpu() as card:
        assert (
            cli(f"compare {keys} max_frames=32").status == cli(f"design {keys} out=a").status == 0
        )
        npl.simulate(npl.Decoder(CODE, analytic(AWGN()), backend="torch"), AWGN(), max_frames=9)
        npl.design_code(analytic(AWGN()), AWGN(), 32, 8, frames=64, backend="torch")
    assert not card.launched


@pytest.mark.parametrize("size", [1, 8])
def test_near_ties_do_not_fail_a_sound_kernel(cuda, size):
    """In the check's noise, a trellis leaves many bits of a punctured code all but undecided."""
    model = analytic(channel := npl.channels.Ising())
    code = npl.design_code(model, channel, 300, 60, crc="crc16", matching="puncture", frames=200)
    decoder = npl.Decoder(code, model, size).to(cuda.device)
    decoder(torch.zeros(300, device=cuda.device))
    assert decoder.backends_used == {"cuda"}


@pytest.mark.long
@pytest.mark.parametrize("systematic", [False, True])
@pytest.mark.parametrize("is_faulty", [False, True])
def test_the_check_of_networks_tells_rounding_from_a_fault(systematic, is_faulty, monkeypatch):
    def of_swapped_f_and_g(spec):
        return packed_nodes(replace(spec, check=spec.bit, bit=spec.check))

    if is_faulty:
        monkeypatch.setattr("neuralpolar.backends.cuda.decoder.packed_nodes", of_swapped_f_and_g)
    code = npl.design_code(analytic(ISI()), ISI(), 128, 100, systematic=systematic, frames=300)
    with as_a_gpu(card=HostCard()):
        (decoder := npl.Decoder(code, npl.load("isi-nsc")))(torch.zeros(128))
    assert decoder.backends_used == {"torch" if is_faulty else "cuda"}
