"""The network of a learned E in one kernel. In tensor operations it would outlast the walk."""

from contextlib import suppress

import torch
from torch import Tensor

from neuralpolar.backends.cuda.card import OLDEST_FOR_NETWORKS, WARPS, Card, Kernel
from neuralpolar.backends.cuda.compiler import Variant
from neuralpolar.backends.cuda.layout import MOST_UNITS, tiles_for
from neuralpolar.backends.cuda.tables import packed, rounded_up
from neuralpolar.backends.interface import UnsupportedError
from neuralpolar.models.learned import EmbeddingNetwork


def reader_variant(reader: EmbeddingNetwork, pieces: int, architecture: int) -> Variant:
    inputs, hidden, *_, outputs = sizes = reader.network.sizes.tolist()
    if architecture < OLDEST_FOR_NETWORKS or pieces * max(inputs, hidden) > MOST_UNITS:
        raise UnsupportedError("this network does not suit the tensor cores")
    inputs, hidden = rounded_up(inputs), rounded_up(hidden)
    constants: dict[str, int | float | str] = {
        "WINDOW": reader.window,
        "VALUES": reader.layout.real_values,
        "READER": f"Perceptron<{inputs}, {hidden}, {len(sizes) - 2}, {rounded_up(outputs, 8)}, "
        f"{tiles_for(inputs, hidden, pieces)}, {pieces}>",
        "FEATURES": outputs,
        "TEAMS": WARPS,
    }
    return Variant("reader.cu", "read_windows", 32 * WARPS, constants)


def read_windows(card: Card, pieces: int, reader: EmbeddingNetwork, values: Tensor) -> Tensor:
    """As `EmbeddingNetwork.of_windows`, which it calls if there is no kernel."""
    inputs, *_, features = reader.network.sizes.tolist()

    def outputs_of(kernel: Kernel, values: Tensor) -> Tensor:
        frames, symbols, _ = values.shape
        weights = packed(reader.network, [inputs], rounded_up(features, 8), pieces)
        outputs = values.new_empty(frames, symbols, features)
        count = frames * symbols
        kernel(-(-count // (16 * WARPS)), count, symbols, values.contiguous(), *weights, outputs)
        return outputs

    def agrees(kernel: Kernel) -> bool:
        shape, generator = (7, 83, values.shape[2]), torch.Generator().manual_seed(0)
        probe = torch.randn(shape, generator=generator, device="cpu").to(values)
        expected = reader.of_windows(probe)
        errors = (outputs_of(kernel, probe) - expected).norm(dim=2)
        return bool(errors.max() <= 0.05 * expected.norm(dim=2).mean() + 1e-3)

    with suppress(UnsupportedError):
        if values.dtype == torch.float32 and 0 < values[..., 0].numel() < 2**31:
            variant = reader_variant(reader, pieces, card.architecture)
            return outputs_of(card.trusted(variant, agrees), values)
    return reader.of_windows(values)
