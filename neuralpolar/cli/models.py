"""The keys `checkpoint` and `decoder`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from neuralpolar.checks import InputError, as_list, one_of
from neuralpolar.cli.channels import adopt_channel, adopt_process, open_link
from neuralpolar.cli.job import Job
from neuralpolar.codes.polar import PolarCode
from neuralpolar.codes.wrapping import Wrapping
from neuralpolar.decoding.belief_propagation import BeliefPropagation
from neuralpolar.decoding.decoder import Decoder
from neuralpolar.decoding.equalising import Equalising
from neuralpolar.models import LLR
from neuralpolar.training.link import Link
from neuralpolar.workflows.decoders import NO_DECODER, DecoderSpec, Ingredients, applicable

_NAMES = "sc", "segmented", "sct", "neural", "equalised", "bp"


def checkpoints(job: Job) -> list[DecoderSpec]:
    """The learned models. The first one's channel and input become the default."""
    if job.config["checkpoint"] is None:
        return []
    paths = dict.fromkeys(map(str, as_list("checkpoint", job.config["checkpoint"])))
    specs = [DecoderSpec.of(path) for path in paths]
    adopt_channel(job, specs[0].name, specs[0].model.provenance)
    adopt_process(job, specs[0].name, specs[0].model.process)
    return specs


def named(name: str, learned: list[DecoderSpec], beside: Sequence[object] = ()) -> list[Any]:
    """What a decoder's name stands for. A checkpoint that is not itself compared can equalise."""
    if name == "equalised" and learned and "neural" not in beside:
        return [DecoderSpec.of(Equalising(spec.model)) for spec in learned]
    if beside and name == "ldpc":  # `beside` is given only by compare, which has two more names
        return [replace(spec, decoder=name, label=name) for spec in learned[:1]] or [name]
    known = (*_NAMES, "exact", "ldpc") if beside else _NAMES
    if one_of("decoder", name, known) == "neural" and not learned:
        raise InputError("decoder neural needs a learned model; add checkpoint=FILE")
    return learned if name == "neural" else [name]


def chosen_decoder(
    job: Job, link: Link, learned: list[DecoderSpec], wrapping: Wrapping | None = None
) -> DecoderSpec:
    """The decoder that the key `decoder` names, or else the strongest one."""
    names = [*applicable(link.simulator, link.process, wrapping), *["neural"] * bool(learned)]
    if not (job.config["decoder"] or names):
        raise InputError(NO_DECODER)
    (spec,) = named(job.config["decoder"] or names[-1], learned)
    if isinstance(spec, str):
        arithmetic = job.config["check_node"], job.config["tolerance"]
        return DecoderSpec.named(spec, Ingredients(link.simulator, link.process, *arithmetic))
    spec.check_fits(job.task(), link)
    return spec


def decoder_for(job: Job, code: PolarCode) -> Decoder | None:
    """For `encode`, `decode` and `export`: the decoder that the settings name, if any."""
    config, name, path = job.config, job.config["decoder"], job.config["checkpoint"]
    if (model := model_for(job, code)) is None:
        return None
    try:
        if name == "bp":
            return BeliefPropagation(code, model)
        options = {key: config[key] for key in ("backend", "crc_paths") if key in config}
        return Decoder(code, model, **options)
    except InputError as error:
        who = path if model.architecture else "the decoder"
        raise InputError(
            f"{config['code'].get('path') or code} does not fit {who}: {error}"
        ) from None


def model_for(job: Job, code: PolarCode | None) -> Any:
    config, process = job.config, code.process if code else None
    name, path = config["decoder"], config["checkpoint"]
    if name is None and path is None and not config.get("channel"):
        return None
    model: Any
    if name and one_of("decoder", name, (*_NAMES, "llr")) == "llr":
        model = LLR(config["check_node"], None, process, positive_means=config["positive_means"])
    elif job.was_given("positive_means"):
        raise InputError("positive_means is for decoder=llr")
    elif name == "neural" or (name in (None, "equalised") and path is not None):
        learned = [] if path is None else [DecoderSpec.of(str(path))]
        model = named(name or "neural", learned)[0].model
    elif not config.get("channel"):
        raise InputError(f"decoder {name} needs the channel's law; add channel=NAME")
    else:
        link = open_link(config["channel"], code.rate if code else None).with_input(process)
        model = chosen_decoder(job, link, []).model
    return model
