"""A decoder under torch.export and torch.compile."""

import copy
import io

import pytest
import torch
from support import bits, seeded

import neuralpolar as npl

CODE = npl.PolarCode(8, [3, 5, 6, 7], crc=npl.CRC(0b11, 2), frozen_seed=1)


def outputs(*shape):
    return torch.randn(*shape, generator=seeded(len(shape) + shape[0]))


@pytest.mark.parametrize(
    "name",
    [
        "awgn-trellis",
        *(pytest.param(own, marks=pytest.mark.long) for own in ("isi-nsc", "isi6-trellis")),
    ],
)
def test_an_exported_program_takes_any_batch_and_leaves_the_decoder_whole(name):
    decoder = npl.Decoder(copy.deepcopy(CODE), npl.load(name), 2)
    free = ({0: torch.export.Dim("frames")},)
    program = torch.export.export(decoder, (outputs(3, 8),), dynamic_shapes=free, strict=False)
    torch.export.save(program, stored := io.BytesIO())
    y, fresh = outputs(50, 8), npl.Decoder(CODE, npl.load(name), 2)
    stored.seek(0)
    assert torch.export.load(stored).module()(y).equal(fresh(y))
    assert decoder(y).equal(fresh(y))  # no cache holds a tracer's tensors


@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.long)])
def test_a_compiled_link_is_one_graph_and_keeps_the_kernels(backend):
    original = npl.Decoder(npl.PolarCode(8, [7]), npl.models.LLR())
    original.code = CODE
    decoder = copy.deepcopy(original)
    original.model = npl.models.LLR(positive_means=0)  # the copy must not decode with this

    def link(y, frozen):
        found = decoder.checked(2 * y, frozen)
        return decoder(2 * y) + found.message, found.passed

    compiled = torch.compile(link, backend=backend, fullgraph=True)
    for shape in (5, 8), (9, 8), (2, 3, 8):
        y, frozen = outputs(*shape), bits(*shape[:-1], 6)
        found = compiled(y, frozen)
        assert decoder.backends_used == {"numba"}
        assert all(map(torch.equal, found, link(y, frozen)))
    with pytest.raises(npl.InputError, match="NaN"):
        compiled(y * torch.nan, frozen)


@pytest.mark.long
def test_soft_output_and_arrays_leave_the_graph():
    decoder, y = npl.Decoder(CODE, npl.models.LLR(), 2), outputs(4, 8)
    assert torch.compile(decoder.soft, backend="eager")(y).logits.equal(decoder.soft(y).logits)
    assert torch.compile(decoder, backend="eager")(y.numpy()).equal(decoder(y))


@pytest.mark.long
def test_a_compiled_program_equalises_with_a_model_that_cannot_be_exported():
    channel = npl.channels.Deletion(0.1)
    model, y = npl.models.analytic(channel), channel(bits(3, 8), generator=seeded())
    compiled = torch.compile(lambda y: npl.equalise(model, y, 8), backend="eager")
    torch.testing.assert_close(compiled(y), npl.equalise(model, y, 8), atol=1e-3, rtol=1e-3)
