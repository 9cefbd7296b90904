"""Choosing the sizes of a `NeuralTrellis` from samples.

Training starts with eight latent states and then tries fewer. If all eight are needed, it splits
each in two while that pays. The least-squares trellis competes with them.
"""

import copy
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import nn

from neuralpolar.channels.sources import Samples
from neuralpolar.checks import Config
from neuralpolar.devices import Batches
from neuralpolar.equalisers.receiver import Receiver
from neuralpolar.equalisers.shortener import Shortener
from neuralpolar.equalisers.shortening import fit_shortener
from neuralpolar.evaluation.information_rate import cross_entropy, input_entropy
from neuralpolar.models.base import Model, frames_at_once
from neuralpolar.models.learned import LearnedModel, learned_prior
from neuralpolar.models.neural_trellis import NeuralTrellis
from neuralpolar.seeds import Purpose, seeded_globals, stream
from neuralpolar.tensors import device_of, without_autocast
from neuralpolar.training.closed_form import make_ready
from neuralpolar.training.link import Link
from neuralpolar.training.settings import Settings, preset
from neuralpolar.training.start import calibrate
from neuralpolar.training.step import Step
from neuralpolar.training.tiles import step_loss

# The share of the best rate that a smaller model may lose.
TOLERANCE = 0.003
# A trial ends at half time if it is still this share short of the goal.
_HOPELESS = 0.02
# Below this rate, chance alone would set the sizes.
_LEAST_RATE = 0.005
_NETWORKS = (
    {"window": 0, "hidden": 8, "layers": 1},
    {"window": 1, "hidden": 16, "layers": 1},
    {"window": 2, "hidden": 32, "layers": 2},
)
# Beyond this, a search would take minutes.
_MOST_STATES = 32
_TRIAL_STEPS, _QUICK_STEPS = 500, 1000


def free_sizes(model: Model) -> list[str]:
    """The options of a new trellis that its user left open."""
    options = model.options if isinstance(model, NeuralTrellis) else {}
    return [key for key, size in options.items() if size == "auto"]


def sized(
    trained: NeuralTrellis, free: Collection[str], link: Link, settings: Settings, seed: int
) -> NeuralTrellis:
    """The smallest trellis that does as well as one that was trained at the first sizes."""
    model = Sizer(trained, free, link, settings, seed).smallest()
    generator = stream(seed, Purpose.SET_UP, device_of(model))
    calibrate(model, link.observed_by(model), settings.n, generator)
    return model


def quick_trellis(
    like: LearnedModel, link: Link, settings: Settings, seed: int, max_states: int
) -> NeuralTrellis:
    """A trellis for the link that `like` is ready for, in seconds. Least squares wins a tie."""
    shared = "validation_n", "validation_frames", "equaliser"
    keys = preset(NeuralTrellis.architecture).settings
    keys = keys | {key: vars(settings)[key] for key in shared}
    keys |= {"steps": min(_QUICK_STEPS, settings.steps), "max_states": max_states}
    with seeded_globals(stream(seed, Purpose.SIZING, device := device_of(like))):
        first = NeuralTrellis("auto", layout=like.layout, process=like.process).to(device)
        quick = make_ready(first, link, Settings.of(**keys), seed, like).settings
    sizer = Sizer(first, list(first.options), link, quick, seed, is_quick=True)
    if not first.fitted_receiver:
        sizer.trained(first, quick.steps)
    return sizer.smallest()


class Sizer:
    """Trains trellises beside a first one, and compares them all on the same validation blocks.

    Args:
        first: A calibrated model. The others have its layout and input, and its equaliser or a
            least-squares trellis.
        free: The options in which they may differ from it.
        settings: With no "auto" left in them.
        is_quick: Whether to train no more models than it must.
    """

    def __init__(
        self,
        first: NeuralTrellis,
        free: Collection[str],
        link: Link,
        settings: Settings,
        seed: int,
        is_quick: bool = False,
    ) -> None:
        self.first, self.free, self.link, self.settings = first, free, link, settings
        self.seed, self.device, self.is_quick = seed, device_of(first), is_quick
        self.steps = min(_TRIAL_STEPS, settings.steps)
        self.counts = [first.latent]
        if "states" in free:
            self.counts = [2**power for power in range(settings.max_states.bit_length())]
        self._blocks: dict[bool, Samples] = {}
        self._rates: dict[NeuralTrellis, float] = {}
        self._by_depth: dict[tuple[int, int], NeuralTrellis] = {}
        self._made = 0

    def smallest(self) -> NeuralTrellis:
        """The fewest states, and then the smallest E, within `TOLERANCE` of the best rate."""
        first, most = self.first, self.counts[-1]
        if first.latent > most and not first.shortener:
            first = self.trained(self._latent(most), min(4 * self.steps, self.settings.steps))
        depth = self.shortener.depth if self.shortener else 0
        fitting = min(most, 2**depth, _MOST_STATES) if "states" in self.free else most
        deepest = self._shortened(fitting, depth)
        best = max(first, deepest or first, key=self.rate)
        if self.rate(best) < _LEAST_RATE:
            return best
        goal = self._less(best, TOLERANCE)
        latents = not first.shortener and self.rate(first) >= self._less(best, 2 * TOLERANCE)
        if self.is_quick and deepest and self.rate(deepest) >= goal:
            latents = False
        for states in self.counts:
            trials = self._latents(states, first, goal) if latents else ()
            for model in chain(trials, self._registers(states, depth, goal)):
                if self.rate(model) >= goal:
                    may_grow = model is self.first and not self.is_quick
                    return self._grown(model) if may_grow else model
        return best

    def _latents(self, states: int, first: NeuralTrellis, goal: float) -> Iterator[NeuralTrellis]:
        """Trellises with that many latent states, the cheapest first."""
        networks = (*_NETWORKS, {}) if states <= first.latent else ()
        every = [self._sizes(states, network) for network in networks]
        for sizes in {tuple(choice.values()): choice for choice in every}.values():
            is_first = sizes == first.options
            yield first if is_first else self.trained(self._latent(states, sizes), self.steps, goal)

    def _registers(self, states: int, deepest: int, goal: float) -> Iterator[NeuralTrellis]:
        """Least-squares trellises with that many states, from the shallowest register on."""
        depths = range(max(1, (states - 1).bit_length()), deepest + 1)
        if depths and (top := self._shortened(states, deepest)):
            for depth in depths[:-1] if self.rate(top) >= goal else depths[:-1][:1]:
                yield self._shortened(states, depth)
            yield top

    def _grown(self, model: NeuralTrellis) -> NeuralTrellis:
        """Double the states while that pays."""
        while 2 * model.latent <= min(self.counts[-1], _MOST_STATES):
            larger = self.trained(self._split(model), self.steps)
            if self.rate(model) >= self._less(larger, TOLERANCE):
                break
            model = larger
        return model

    def _less(self, model: NeuralTrellis, share: float) -> float:
        return self.rate(model) * (1 - share)

    def _sizes(self, states: int, wanted: dict[str, int]) -> Config:
        largest = self.first.options
        chosen = {key: min(size, largest[key]) for key, size in wanted.items() if key in self.free}
        return largest | chosen | {"states": states}

    def _latent(self, states: int, sizes: Config | None = None) -> NeuralTrellis:
        """A new model. If its E is as large as the first one's, it takes the hidden layers."""
        first, sizes = self.first, sizes or self._sizes(states, {})
        model = self._new(sizes, equaliser=copy.deepcopy(first.fitted_receiver))
        if sizes == self._sizes(states, {}):
            hidden = first.reader.network.layers[:-1]
            model.reader.network.layers[:-1].load_state_dict(hidden.state_dict())
        model.reader.mean.copy_(first.reader.mean)
        model.reader.scale.copy_(first.reader.scale)
        return model

    @torch.no_grad()
    def _split(self, model: NeuralTrellis) -> NeuralTrellis:
        """A trellis with two states for each of the model's, and nearly the same posteriors."""
        size, bits = model.latent, model.layout.bits_per_symbol
        larger = self._latent(2 * size)
        halves = torch.arange(2 * size, device=self.device) % size
        cells = torch.arange(model.reader.features, device=self.device)
        sections = cells[: 2 * size**2].view(2, size, size)[:, halves][:, :, halves].flatten()
        rows = torch.cat([sections, cells[2 * size**2 :]])
        for wide, narrow in zip(larger.parameters(), model.parameters(), strict=True):
            if wide.shape == narrow.shape:
                wide.copy_(narrow)
            else:
                count = -1 if len(narrow) == len(cells) else bits
                by_bit = narrow.unflatten(0, (count, len(cells)))
                wide.copy_(by_bit[:, rows].flatten(0, 1))
                noise = torch.randn(wide.shape, generator=self._stream(), device=self.device)
                wide.add_(noise / 50)
        return larger

    @cached_property
    def shortener(self) -> Shortener | None:
        first = self.first
        if first.process or self.settings.equaliser is False or type(first) is not NeuralTrellis:
            return None
        if first.fitted_receiver and first.fitted_receiver.follows_fading:
            return None
        source, frames = self.link.aligned_for(first).training, max(16, self.steps)
        return fit_shortener(first.layout, source, frames, self._stream())

    def _shortened(self, states: int, depth: int) -> Any:
        if not self.shortener or states > 2**depth:
            return None
        if (states, depth) not in self._by_depth:
            shortener = self.shortener.resized(depth, states)
            model = self._new(self._sizes(states, _NETWORKS[0]), shortener=shortener)
            self._by_depth[states, depth] = model
        return self._by_depth[states, depth]

    def _new(
        self, sizes: Config, equaliser: Receiver | None = None, shortener: Shortener | None = None
    ) -> NeuralTrellis:
        first = self.first
        with seeded_globals(self._stream()):
            model = type(first)(**sizes, layout=first.layout, process=first.process)
            if equaliser:
                model.start_from(equaliser, sizes["window"])
            if shortener:
                model.start_behind(shortener)
        model.front_end = first.front_end
        return model.to(self.device).eval()

    def _stream(self) -> torch.Generator:
        self._made += 1
        return stream(self.seed, Purpose.SIZING, self.device, self._made)

    def trained(self, model: NeuralTrellis, steps: int, goal: float | None = None) -> NeuralTrellis:
        """The model after those steps, or as it was if that is better or reaches the goal."""
        before = copy.deepcopy(model) if model.fitted_receiver else None
        if before and goal is not None and self.rate(before) >= goal:
            return before
        settings, generator = self.settings, self._stream()
        parts = self.link.observed_by(model)
        # A narrow network bears longer steps.
        gain = min(2.5, (self.first.reader.network.hidden / model.reader.network.hidden) ** 0.5)
        loss_at = Step(model, parts.training, settings, generator.initial_seed())
        optimiser = torch.optim.Adam(model.parameters(), fused=True)
        with parts.training.seeded_by(generator), torch.enable_grad():
            for step in range(steps):
                if goal and step == steps // 2 and self._rate(model) < goal * (1 - _HOPELESS):
                    break
                optimiser.param_groups[0]["lr"] = gain * settings.learning_rate_at(step, steps)
                optimiser.zero_grad()
                loss_at(step_loss, generator, step).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1)
                optimiser.step()
        model.zero_grad()
        return max(before, model, key=self.rate) if before else model

    def rate(self, model: NeuralTrellis) -> float:
        if model not in self._rates:
            self._rates[model] = self._rate(model)
        return self._rates[model]

    @torch.no_grad()
    @without_autocast()
    def _rate(self, model: NeuralTrellis) -> float:
        """The rate on the validation blocks, less what a model's prior misses of its input."""
        parts = self.link.observed_by(model)
        if (is_equalised := bool(model.fitted_receiver)) not in self._blocks:
            source, frames = parts.design, self.settings.validation_frames
            n = source.longest_block(self.settings.validation_n)
            with source.seeded_by(generator := stream(self.seed, Purpose.VALIDATION, self.device)):
                self._blocks[is_equalised] = source.some(frames, n, generator)
        samples = self._blocks[is_equalised]
        entropy = torch.as_tensor(input_entropy(samples)).mean().item()
        prior = learned_prior(model)
        missed = _mean_cross_entropy(prior, samples) - entropy if prior else 0
        rate = entropy - _mean_cross_entropy(model, samples) - missed
        return rate if rate == rate else -torch.inf


def _mean_cross_entropy(model: Model, samples: Samples) -> float:
    x, y = samples.x, samples.y
    batches = Batches(frames_at_once(model, x.shape[1], x.device))
    by_batch = batches.map(len(x), lambda rows: cross_entropy(model, Samples(x[rows], y[rows])))
    return torch.cat(list(by_batch)).mean().item()
