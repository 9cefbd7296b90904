"""The LDPC code of 5G NR as a yardstick. Sionna supplies its encoder and its decoder."""

from typing import Any

import torch
from torch import Tensor

from neuralpolar.checks import InputError, check_installed
from neuralpolar.decoding.equalising import equalise
from neuralpolar.models.base import Model
from neuralpolar.tensors import BIT

# Sionna holds several floats for each edge of each frame, and is fastest within the cache.
_BITS_ON_THE_HOST, _BITS_ON_A_GPU = 2**17, 2**23


class ScrambledLDPC:
    """The code, with what `count_errors` needs of a `PolarCode`.

    5G adds a known scrambling sequence to each codeword. Any word is a codeword under some such
    sequence, so this code is measured on the same frames as a polar code, recorded ones too.

    Args:
        bits_per_symbol: For the standard's interleaver, which gives the message the best bits.
        is_interleaved: Whether the symbols are also sent in a pseudo-random order, against fades.
    """

    wrapping = crc = process = segment = None

    def __init__(
        self,
        n: int,
        k: int | None,
        bits_per_symbol: int,
        is_interleaved: bool,
        device: torch.device,
    ) -> None:
        if k is None:
            raise InputError("decoder ldpc cannot be sized by a target FER; give k or a rate")
        check_installed("decoder ldpc", "ldpc", "sionna", "sionna.phy.fec.ldpc")
        from sionna.phy.fec.ldpc import LDPC5GEncoder

        self.n, self.length, self.k = n, n, k
        self.width = bits_per_symbol if bits_per_symbol > 1 and n % bits_per_symbol == 0 else None
        self.place = f"cuda:{device.index or 0}" if device.type == "cuda" else "cpu"
        symbols = torch.arange(n).view(-1, self.width or 1)
        shuffle = torch.randperm(len(symbols), generator=torch.Generator().manual_seed(0))
        self.order = (symbols[shuffle] if is_interleaved else symbols).flatten().to(device)
        self.is_interleaved = is_interleaved
        try:
            self.encoder = LDPC5GEncoder(k, n, self.width, device=self.place)
        except ValueError as error:
            raise InputError(
                f"5G has no LDPC code with n={n} and k={k} ({str(error).rstrip('.')}); it takes "
                "k from 12 to 8448, at rates from 0.2 to 0.95"
            ) from None

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A message, and the scrambling sequence under which x is its codeword."""
        x = x[:, self.order].to(BIT)
        message = x[:, : self.k].contiguous()
        word = self.encoder(message.to(self.place, torch.float32)).to(x.device, BIT)
        return message, word ^ x

    def __repr__(self) -> str:
        return f"ScrambledLDPC({self.n}, {self.k}, {self.width or 1}, {self.is_interleaved})"


class LDPCDecoder:
    """Sionna's belief propagation, with its default settings, on the logits of any model."""

    list_size = 1

    def __init__(self, code: ScrambledLDPC, model: Model, iterations: int) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder

        if model.process:
            raise InputError("decoder ldpc sends uniform bits; use input=uniform")
        self.code, self.model, self.backends_used = code, model, set[str]()
        self.inner: Any = LDPC5GDecoder(code.encoder, num_iter=iterations, device=code.place)

    @torch.no_grad()
    def __call__(self, y: Tensor, scrambling: Tensor) -> Tensor:
        self.backends_used.add("sionna")
        logits = equalise(self.model, y, self.code.n)[:, self.code.order]
        logits = (logits * (1 - 2 * scrambling)).to(self.code.place)
        step = max(1, (_BITS_ON_THE_HOST if logits.is_cpu else _BITS_ON_A_GPU) // self.code.n)
        return torch.cat([self.inner(batch) for batch in logits.split(step)]).to(y.device, BIT)
