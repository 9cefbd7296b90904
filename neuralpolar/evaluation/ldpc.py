"""The LDPC code of 5G NR as a yardstick. Sionna supplies its encoder and belief propagation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from neuralpolar.checks import InputError, check_installed
from neuralpolar.decoding.equalising import equalise
from neuralpolar.models.base import Model, checked_outputs, frames_at_once
from neuralpolar.models.trellis import FLOOR, bcjr
from neuralpolar.tensors import BIT

# Sionna holds several floats for each edge of each frame, and is fastest within the cache.
_BITS_ON_THE_HOST, _BITS_ON_A_GPU = 2**17, 2**23
_ITERATIONS, _ITERATIONS_IN_A_ROUND = 100, 4
_SUREST = 20.0


class ScrambledLDPC:
    """The code, with what `count_errors` needs of a `PolarCode`.

    5G adds a known scrambling sequence to each codeword. Any word is a codeword under some such
    sequence, so this code is measured on the same frames as a polar code, recorded ones too. As in
    5G, a long message is cut into blocks, and a low rate repeats bits.

    Args:
        strengths: How reliable each of a symbol's bits is. The message gets the best ones.
        is_interleaved: Whether the symbols are also sent in a pseudo-random order, against fades.
    """

    wrapping = crc = segment = mean_power = None
    is_shaped = False

    def __init__(self, n: int, k: int | None, strengths: Tensor, is_interleaved: bool) -> None:
        if k is None:
            raise InputError("decoder ldpc cannot be sized by a target FER; give k or a rate")
        check_installed("decoder ldpc", "ldpc", "sionna", "sionna.phy.fec.ldpc")
        from sionna.phy.fec.ldpc import LDPC5GEncoder

        self.n, self.length, self.k, device = n, n, k, strengths.device
        self.place = f"cuda:{device.index or 0}" if device.type == "cuda" else "cpu"
        self.blocks = max(1, -(-k // (3824 if 4 * k <= n else 8448)))
        bits, width = -(-k // self.blocks), len(strengths)
        sent = min(n // self.blocks, bits * (3 if bits > 3824 else 5))
        try:
            self.encoder = LDPC5GEncoder(bits, sent, device=self.place)
        except (ValueError, ZeroDivisionError) as error:
            raise InputError(
                f"5G has no LDPC code with n={n} and k={k} ({str(error).rstrip('.')}); it takes "
                "k from 12, at rates up to 0.95"
            ) from None
        symbols = np.arange(-(-n // width))
        symbols = np.random.default_rng(0).permutation(symbols) if is_interleaved else symbols
        places = (strengths.cpu().numpy().argsort()[::-1, None] + width * symbols).ravel()
        turns, block = np.divmod(places[places < n].argsort(), self.blocks)
        # For each sent bit: its block, and its number in that block's word.
        self.carried = torch.from_numpy(np.stack([block, turns % sent])).to(self.place)
        self.is_interleaved = is_interleaved

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A message, and the scrambling sequence under which x is its codeword."""
        message = x[:, : self.k].to(BIT).contiguous()
        blocks = pad(message, (0, -self.k % self.blocks)).view(len(x), self.blocks, -1)
        return message, self.words(blocks.to(self.place, torch.float32)).to(x.device, BIT) ^ x

    def words(self, blocks: Tensor) -> Tensor:
        """The sent bits for messages ``[frames, blocks, bits]``, before they are scrambled."""
        return self.encoder(blocks)[:, self.carried[0], self.carried[1]]

    def __repr__(self) -> str:
        return f"ScrambledLDPC({self.n}, {self.k}, {self.is_interleaved})"


class LDPCDecoder:
    """Belief propagation on the logits of any model. With a trellis it is a turbo receiver.

    After each few iterations, BCJR then runs again with what the code has found of each bit.
    """

    list_size, backend = 1, "auto"

    def __init__(self, code: ScrambledLDPC, model: Model, iterations: int = _ITERATIONS) -> None:
        from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPCBPDecoder

        if model.process:
            raise InputError("decoder ldpc sends uniform bits; use input=uniform")
        self.code, self.model, self.backends_used = code, model, set[str]()
        self.iterations, encoder = iterations, code.encoder
        checks = LDPC5GDecoder(encoder, device=code.place).pcm
        self.inner: Any = LDPCBPDecoder(
            checks, hard_out=False, return_state=True, device=code.place
        )
        # The graph's first two columns are not sent, and known zeros follow the message.
        block, node = code.carried[0], code.carried[1] + 2 * encoder.z
        self.nodes = node + encoder.k_filler * (node >= encoder.k) + block * checks.shape[1]
        self.known = torch.zeros(code.blocks, checks.shape[1], device=code.place)
        self.known[:, encoder.k : encoder.k_ldpc] = -_SUREST

    @torch.no_grad()
    def __call__(self, y: Tensor, scrambling: Tensor) -> Tensor:
        self.backends_used.add("sionna")
        (y, _), n = checked_outputs(self.model, y, self.code.n), self.code.n
        step = max(1, (_BITS_ON_THE_HOST if y.is_cpu else _BITS_ON_A_GPU) // n)
        step = min(step, frames_at_once(self.model, n, y.device))
        pieces = map(self._decode, y.split(step), (1 - 2.0 * scrambling).split(step))
        return torch.cat(list(pieces)).to(y.device, BIT)

    def _decode(self, y: Tensor, signs: Tensor) -> Tensor:
        code, encoder = self.code, self.code.encoder
        sections = trellis(y) if (trellis := self.model.time_trellis()) else None
        if sections is None:
            logits = equalise(self.model, y, code.n)
        else:
            logits = _extrinsic(sections, 0 * signs)
        messages = torch.empty(len(y), code.blocks, encoder.k, device=code.place)
        rows, state = torch.arange(len(y), device=code.place), None
        for done in range(0, self.iterations, _ITERATIONS_IN_A_ROUND):
            heard = (logits * signs).to(code.place, torch.float32).clamp(-_SUREST, _SUREST)
            inputs = self.known.flatten().repeat(len(rows), 1).index_add_(1, self.nodes, heard)
            count = min(_ITERATIONS_IN_A_ROUND, self.iterations - done)
            blocks = inputs.view(-1, *self.known.shape)
            beliefs, state = self.inner(blocks, num_iter=count, msg_v2c=state)
            messages[rows] = (beliefs[..., : encoder.k] > 0).float()
            beliefs = beliefs.flatten(1)[:, self.nodes]
            is_open = (code.words(messages[rows]) != (beliefs > 0)).any(1)
            if not is_open.any():
                break
            rows, state = rows[is_open], state[is_open.repeat_interleave(code.blocks)]
            priors, is_open = (beliefs - heard)[is_open].to(y.device), is_open.to(y.device)
            logits, signs = logits[is_open], signs[is_open]
            if sections is not None:
                logits = _extrinsic(sections := sections[is_open], priors * signs)
        return messages.flatten(1)[:, : code.k]


def _extrinsic(sections: Tensor, priors: Tensor) -> Tensor:
    """What y and the `priors` of all other bits tell of each bit."""
    n, priors = priors.shape[1], priors.clamp(-_SUREST, _SUREST)
    shares = torch.stack([-priors, priors], -1).sigmoid()[..., None, None]
    weighted = sections[:, :n] * shares
    weighted = (weighted / weighted.sum((2, 3, 4), keepdim=True)).clamp(min=FLOOR[weighted.dtype])
    return bcjr(weighted) - priors
