"""Measuring one decoder's error rate."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from neuralpolar.backends.choice import device_for
from neuralpolar.checks import flag, whole_number
from neuralpolar.decoding.belief_propagation import BeliefPropagation
from neuralpolar.decoding.decoder import Decoder, check_decoder, variant_of
from neuralpolar.devices import CPU
from neuralpolar.evaluation.comparison import ErrorRate, Share, sending_report
from neuralpolar.evaluation.error_rates import ErrorCount, count_errors
from neuralpolar.formats.code_file import digest
from neuralpolar.seeds import Purpose, offspring, stream
from neuralpolar.tensors import device_of
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.workflows.decoders import DecoderSpec
from neuralpolar.workflows.task import Task


@dataclass
class StoppingRule:
    """When a point ends, and which share of its frames falls to this run."""

    max_frames: int
    min_frame_errors: int
    shard: int
    shards: int

    def __post_init__(self) -> None:
        self.max_frames = whole_number("max_frames", self.max_frames, 1)
        self.min_frame_errors = whole_number("min_frame_errors", self.min_frame_errors, 1)
        self.shards = whole_number("shards", self.shards, 1)
        self.shard = whole_number("shard", self.shard, 0, self.shards - 1)

    def generator(self, task: Task, generator: torch.Generator | None = None) -> torch.Generator:
        """The random stream of this shard, which differs even if all are given equal generators."""
        if generator is None:
            return task.generator(Purpose.TEST, *([self.shard] if self.shard else []))
        if self.shards == 1:
            return generator
        seed = offspring(generator, CPU).initial_seed()
        return stream(seed, Purpose.TEST, task.device, self.shard)

    def share(self, link: Link, generator: torch.Generator) -> Share:
        if link.fingerprint:
            span = self.shard / self.shards, (self.shard + 1) / self.shards
            return Share(link.fingerprint, "", *span)
        return Share(None, hashlib.sha256(generator.get_state().numpy().tobytes()).hexdigest())


def simulate(
    decoder: Decoder,
    channel: ChannelLike,
    *,
    max_frames: int = 100_000,
    min_frame_errors: int = 100,
    coset: bool = False,
    label: str | None = None,
    seed: int = 0,
    generator: torch.Generator | None = None,
    shard: int = 0,
    shards: int = 1,
    progress: bool = True,
) -> ErrorRate:
    """Count a decoder's errors on a simulated channel, or on the unseen part of a recording.

    It runs on the device of the decoder's model.

    Args:
        decoder: Its code is the one that is sent.
        channel: A simulator, any callable x -> y, or a `Capture`.
        max_frames: Stop at this many frames, or when the recording has no more.
        min_frame_errors: Stop with the batch that reaches this many errors.
        coset: Send random words and tell the decoder their frozen values, which gives the mean
            over all frozen values. A recording is measured thus, a shaped or 5G code never.
        label: The name in tables and plots; by default the model's.
        seed: Gives the counts of the command ``compare code.path=...`` on the same device.
        generator: Draws the frames, in place of `seed`.
        shard: Do only this share of the frames, counted from 0.
        shards: The number of shares. The results of different shards add up with ``+``.
        progress: Whether to show a bar in a terminal or a notebook.

    Examples:
        >>> channel = npl.channels.BSC(0.1)
        >>> repetition = npl.Decoder(npl.PolarCode(4, [3]), npl.models.analytic(channel))
        >>> errors = npl.simulate(repetition, channel, min_frame_errors=1000)
        >>> errors.fer_interval[0] < 0.028 < errors.fer_interval[1]
        True
    """
    decoder = check_decoder(decoder)
    home = device_of(decoder.model)
    device = generator.device if generator else device_for(decoder.backend, home)
    task = Task(seed, device, progress=progress)
    rule = StoppingRule(max_frames, min_frame_errors, shard, shards)
    spec = DecoderSpec.of(decoder.model)
    if isinstance(decoder, BeliefPropagation):
        spec = replace(spec, decoder="bp", label="bp")
    code = decoder.code
    link = as_link(channel).with_input(decoder.model.process).at_lengths(code.length)
    spec = spec.for_link(task, link, code.length, code.order, code.mean_power)
    if spec.model is not decoder.model:
        decoder = variant_of(decoder, model=spec.model)
    spec, draws = replace(spec, label=label or spec.label), rule.generator(task, generator)
    with task.progress("decoding") as show:
        return measure(decoder, spec, link, rule, draws, flag("coset", coset), show)


def measure(
    decoder: Decoder,
    spec: DecoderSpec,
    link: Link,
    rule: StoppingRule,
    generator: torch.Generator,
    coset: bool,
    show: Callable[..., None],
    keep: Callable[[ErrorRate], None] | None = None,
) -> ErrorRate:
    """Count the errors of one point. `keep` gets the counts so far after each batch."""
    # A simulator's frames come raw, so that the code can help the receiver.
    splits = link.observed_by(decoder.model) if link.is_recorded else link.splits
    code, source = decoder.code, splits.test.shard(rule.shard, rule.shards)
    most, enough = -(-rule.max_frames // rule.shards), -(-rule.min_frame_errors // rule.shards)
    empty = ErrorRate(
        code.k,
        decoder=spec.decoder,
        label=spec.label,
        n=code.n,
        list_size=decoder.list_size,
        channel=link.config,
        digest="ldpc" if spec.decoder == "ldpc" else digest(code),
        crc_length=code.crc.length if code.crc else 0,
        extras=sending_report(code, link.channel),
        _shares=(rule.share(link, generator),),
    )

    def row(count: ErrorCount) -> ErrorRate:
        lost = source.lost_frames(count.frames)
        count += ErrorCount(code.k, lost, lost, lost * code.k // 2)
        return replace(empty + count, backend="+".join(sorted(decoder.backends_used)))

    def advance(count: ErrorCount) -> None:
        if keep:
            keep(row(count))
        note = f"{spec.label}, N = {code.n}: {count.frame_errors} errors in {count.frames} frames"
        show(max(count.frames / most, count.frame_errors / enough), 1, note)

    decoder.backends_used.clear()
    with source.seeded_by(generator):
        return row(count_errors(decoder, source, generator, most, enough, not coset, advance))
