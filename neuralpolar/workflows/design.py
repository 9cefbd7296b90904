"""Designing a code for a model and a channel."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from neuralpolar.backends.choice import STRICT_BACKENDS, keeping_to
from neuralpolar.checks import Config, InputError, one_of, optional, whole_number
from neuralpolar.codes.crc import CRC
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.design.designer import search, with_counted_errors
from neuralpolar.design.draft import Design
from neuralpolar.design.request import Request, requests
from neuralpolar.display import LOG, table
from neuralpolar.evaluation.comparison import sending_report
from neuralpolar.files import PathLike
from neuralpolar.formats.code_file import save_code, save_reliability_order
from neuralpolar.formats.descriptions import title
from neuralpolar.models.base import Model, check_model
from neuralpolar.seeds import Purpose
from neuralpolar.tensors import device_of
from neuralpolar.training.link import ChannelLike, Link, as_link
from neuralpolar.workflows.decoders import DecoderSpec
from neuralpolar.workflows.task import Task

PRODUCTS = CODE, ORDER, PLOT = "code.json", "reliability.pc", "polarisation.png"


def design_code(
    model: Model,
    channel: ChannelLike,
    n: int,
    k: int | None = None,
    *,
    target_fer: float | None = None,
    crc: CRC | str | int | None = None,
    order: str = "bit_reversed",
    frames: int | None = None,
    generator: torch.Generator | None = None,
    list_size: int = 1,
    shaping: str = "most_likely",
    method: str = "monte_carlo",
    systematic: bool = False,
    wrapping: Wrapping | Sequence[Wrapping] | None = None,
    rate: float | None = None,
    seed: int | None = None,
    progress: bool = True,
    matching: str | None = None,
    convolution: int | str | None = None,
    interleaver: bool | str = "auto",
    backend: str = "auto",
    mean_power: float | str | None = None,
    multilevel: bool | str = "auto",
) -> PolarCode:
    """Design the code that suits `model` on `channel`, from samples of the channel.

    The frozen values are pseudo-random, unless the channel is known to be symmetric and memoryless.
    A model with an input process gets a `ShapedCode`.

    Args:
        model: The model that will decode.
        channel: A simulator, any callable x -> y, or a `Capture`, which gives its design part.
        n: The block length. It need not be a power of two.
        k: The number of message bits.
        target_fer: In place of `k`: take as many bits as decoding shows to keep the FER below it.
        crc: A CRC, whose bits come on top of `k`.
        order: The bit order.
        frames: The number of blocks to simulate.
        generator: Draws them, on its device. By default it has seed 0, on the model's device.
        list_size: The list to design for. Its own errors then choose the bits.
        shaping: For a shaped code: "most_likely" or "shared". A constrained input gets "shared".
        method: "monte_carlo"; "gaussian", "erasure" or "density_evolution", which compute from
            the channel's law; or "reed_muller", which takes the heaviest rows.
        systematic: Whether the message appears in the codeword.
        wrapping: `GuardBands` or `Splitting`. Of a list, the one with the lowest FER wins.
        rate: In place of `k`: message bits per channel use, where a wrapping's extra bits count.
        seed: In place of `generator`: gives the code of the command ``design`` with this seed.
        progress: Whether to show a bar in a terminal or a notebook.
        matching: As for `PolarCode`. By default all are tried, and the best one wins.
        convolution: As for `PolarCode`. By default a design for a list chooses one; 1 means none.
        interleaver: Whether the code gets one. By default it does if that lowers its FER, which is
            tried where the model gives logits or follows fading.
        backend: "torch" launches no kernel of ours on a GPU.
        mean_power: For PAM and square QAM: shape the words to this share of the power of uniform
            symbols. "best" takes the share with the fewest errors.
        multilevel: Whether it is a `MultilevelCode`. By default it is if that lowers its FER.

    Examples:
        >>> channel = npl.channels.BEC(0.5)
        >>> npl.design_code(npl.models.analytic(channel), channel, n=8, k=4).info_set
        (3, 5, 6, 7)
    """
    form: Config = {"crc": crc, "order": order, "systematic": systematic, "wrapping": wrapping}
    form |= {"matching": matching, "convolution": convolution, "interleaver": interleaver}
    form |= {"rate": rate, "target_fer": target_fer, "frames": frames, "list_size": list_size}
    form |= {"mean_power": mean_power, "multilevel": multilevel}
    wanted = _requests(n, k, shaping=shaping, method=method, **form)
    return _design(model, channel, wanted, seed, generator, False, backend, progress=progress).code


def design_report(
    model: Model,
    channel: ChannelLike,
    n: int,
    k: int | None = None,
    *,
    seed: int | None = None,
    generator: torch.Generator | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    backend: str = "auto",
    **options: Any,
) -> Design:
    """As `design_code`, but it returns the measurements behind the code too.

    Args:
        out: A folder for the code, its reliability order and a plot.
        overwrite: Whether results that are already in `out` may be replaced.
        **options: The other arguments of `design_code`.

    Examples:
        >>> channel = npl.channels.BEC(0.5)
        >>> npl.design_report(npl.models.analytic(channel), channel, 8, 1, method="erasure")
        N = 8, K = 1, rate 0.1250: predicted FER 0.002 without a list; ... put it between ...
    """
    task: Config = {"out": out, "overwrite": overwrite, "progress": progress}
    wanted = _requests(n, k, **options)
    return _design(model, channel, wanted, seed, generator, True, backend, **task)


def _requests(n: int, k: int | None, **options: Any) -> list[Request]:
    return requests(whole_number("n", n), optional(whole_number, "k", k), **options)


def _design(
    model: Model,
    channel: ChannelLike,
    wanted: list[Request],
    seed: int | None,
    generator: torch.Generator | None,
    is_checked: bool,
    backend: str,
    **of_task: Any,
) -> Design:
    if seed is not None and generator is not None:
        raise InputError("give only one of seed and generator")
    device = device_of(check_model(model))
    task = Task(seed or 0, generator.device if generator else device, **of_task)
    if seed is None:
        generator = generator or torch.Generator(task.device).manual_seed(0)
    lengths = (request.length for request in wanted)
    link = as_link(channel).with_input(model.process).at_lengths(*lengths)
    with keeping_to(one_of("backend", backend, STRICT_BACKENDS)):
        return design_for(task, DecoderSpec.of(model), link, wanted, generator, is_checked)


def design_for(
    task: Task,
    spec: DecoderSpec,
    link: Link,
    wanted: list[Request],
    generator: torch.Generator | None = None,
    is_checked: bool = True,
) -> Design:
    """Design each request, count the best code's errors if `is_checked`, and write its files."""
    folder = task.folder
    link.splits.design.wrapped(wanted[0].wrapping)
    spec = replace(spec, model=link.adapt(spec.model.to(task.device), wanted[0].order))
    wanted[0].check_suits(spec.model.to(task.device))
    folder.describe(channel=link.config)
    folder.claim(PRODUCTS)
    with task.progress("designing") as show:
        best, *others = designs(task, spec, link, wanted, show, generator)
    if is_checked:
        model, draws = spec.model, task.generator(Purpose.DESIGN, 1)
        parts = link.observed_by(model) if link.is_recorded else link.splits
        with parts.design.seeded_by(draws):
            best = with_counted_errors(best, model, parts.design, wanted[0].frames, draws)
    if not folder.path:
        return best
    from neuralpolar.design.plot import plot_polarisation  # Matplotlib loads slowly

    _check_informative(best, link)
    code = best.code
    save_code(code, folder.path / CODE, overwrite=True)
    save_reliability_order(best.ranking.tolist(), folder.path / ORDER)
    plot_polarisation(best, folder.path / PLOT)
    result = {"decoder": spec.decoder, "n": code.n, "k": code.k, "rate": code.rate}
    result |= {"predicted_fer": best.predicted_fer, "design_frames": best.bit_channels.frames}
    result |= {"predicted_fer_interval": best.fer_interval, "extrapolated": best.is_extrapolated}
    bias = 0 if best.prior else 1 - link.aligned_for(spec.model).design.entropy
    result |= {"information_rate": float(best.information.sum() / code.n) - bias}
    result |= {"matching": code.matching} if code.matching else {}
    result |= {} if code.interleaver is None else {"interleaver": code.interleaver}
    if others:
        result["search"] = tried = [
            sending_report(design.code, link.channel)
            | {"k": design.code.k, "fer": design.predicted_fer}
            for design in (best, *others)
        ]
        columns = {"wrapping": "", "length": "d", "k": "d", "rate": ".4f", "fer": ".3g"}
        rows = [
            {key: format(row[key], form) for key, form in columns.items() if key in row}
            for row in tried
        ]
        LOG.info("%s", table("The search, from its best code to its worst", rows))
    folder.report(result | sending_report(code, link.channel))
    return best


def designs(
    task: Task,
    spec: DecoderSpec,
    link: Link,
    wanted: list[Request],
    show: Callable[..., None],
    generator: torch.Generator | None = None,
) -> list[Design]:
    """A design for each request, the best first. Without a generator they follow from the seed."""
    model, parts = spec.model, link.observed_by(spec.model)
    source, note = parts.design, f"for {spec.label}, N = {wanted[0].n}"
    if wanted[0].list_size > 1:  # that takes many frames, and leaves the design part to check it
        source = parts.training.read_like(source)
    draws = generator or task.generator(Purpose.DESIGN)
    with nullcontext() if generator else source.seeded_by(draws):
        ranked = search(model, source, wanted, draws, lambda *done: show(*done, note))
    if link.is_recorded:
        _check_informative(ranked[0], link)
    return ranked


def _check_informative(design: Design, link: Link) -> None:
    # Chance alone gives a recording's symbols a little, as they are drawn again and again.
    least = 1e-7 + 10 / link.splits.design.frames_available(1)
    if design.information.mean() < least and np.exp(design.bit_channels.log_error).mean() > 0.45:
        raise InputError(
            f"on {title(link.config)}, y carries no information on x that the decoder finds, so "
            "no code would work; check the channel, or a capture's columns and delay"
        )
