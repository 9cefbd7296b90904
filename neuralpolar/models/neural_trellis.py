"""A trellis over latent states, whose sections come from a network."""

import torch
from torch import Tensor

from neuralpolar.backends.program.program import SpecialNode
from neuralpolar.channels.inputs import InputProcess, check_process, input_states
from neuralpolar.channels.layout import Layout
from neuralpolar.checks import whole_number
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.models.learned import EmbeddingNetwork, LearnedModel, sizes_of
from neuralpolar.models.llr import LLR
from neuralpolar.models.trellis import MAX_STATES, TrellisModel, with_input
from neuralpolar.tensors import from_anywhere

# The log weight by which a started model's states favour the last bits sent.
_SHIFT = 4.0


class NeuralTrellis(TrellisModel, LearnedModel):
    """Only E is learned. F, G and H are exact, so a model trained on short blocks suits any length.

    `train` chooses each size that is "auto", and then returns a new model of those sizes.

    Args:
        states: The number of latent states. With one, the model decodes as logits do.
        window: E sees this many output symbols on each side.
        hidden: The units in each hidden layer of E.
        layers: The number of hidden layers.
        layout: The form of the channel's outputs.
        process: The input, if it is not uniform. No network can tell the phase of a long block, so
            if it has a `start`, its own trellis is walked beside the latent one.
    """

    architecture = "neural_trellis"

    def __init__(
        self,
        states: int | str = 8,
        window: int | str = 4,
        hidden: int | str = 64,
        layers: int | str = 2,
        *,
        layout: Layout = Layout(),  # noqa: B008
        process: InputProcess | None = None,
    ) -> None:
        options = {"states": states, "window": window, "hidden": hidden, "layers": layers}
        is_known = (process := check_process(process)) is not None and process.start is not None
        factor = input_states(process) if is_known else 1
        most = MAX_STATES // factor
        latent = whole_number("states", sizes_of(options, process)["states"], 1, most)
        super().__init__(latent * factor)
        self.options, self.latent, self.has_memory = options, latent, self.states > 1
        self.layout = layout
        self.reader = EmbeddingNetwork(layout, options, 2 * latent**2)
        self._add_prior(None if is_known else process)
        self.process = process
        self.width = max(self.width, self.reader.network.hidden)

    @torch.no_grad()
    def start_from(self, receiver: Receiver, window: int) -> None:
        super().start_from(receiver, window)
        # Equal states would stay equal. These hold the last bits, and change no posterior yet.
        bits, states = torch.arange(2)[:, None, None], torch.arange(self.states)
        shifts = _SHIFT * (states == (2 * states[:, None] + bits) % self.states)
        self.reader.network.silence()
        *_, bias = self.reader.network.parameters()
        bias.view(self.layout.bits_per_symbol, -1)[:, : shifts.numel()] = shifts.flatten()

    def start_behind(self, shortener: Shortener) -> None:
        whole_number("states", shortener.states, self.states, self.states)
        super().start_behind(shortener)
        self.reader.network.silence()

    def shortcuts(self, list_size: int) -> frozenset[SpecialNode]:
        return frozenset() if self.has_memory else LLR().shortcuts(list_size)

    @from_anywhere
    def log_sections(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        if self.shortener:
            # The network says how far to trust each section, and which way to lean.
            chain, levels, shown = self.shortener.read(y)
            trust, lean = self.reader(shown).to(dtype).unbind(2)
            gains = torch.stack([2 * trust.sigmoid(), lean * levels.to(dtype)], 2)
            return chain.lumped(self.shortener.states, gains)
        features, logits = self._features(y)
        sections = features.to(dtype).unflatten(-1, (2, self.latent, self.latent))
        if self.process and self.process.start is not None:
            return with_input(sections, self.process)
        if logits is None:
            return sections
        return sections + (torch.stack([-logits, logits], -1) / 2).to(dtype)[..., None, None]


def trellis_of(shortener: Shortener) -> NeuralTrellis:
    """The least-squares trellis as a model."""
    with torch.random.fork_rng([]):
        model = NeuralTrellis(shortener.states, 0, 1, 1, layout=shortener.layout)
        model.start_behind(shortener)
    return model
