"""`neuralpolar export`."""

from neuralpolar.checks import InputError
from neuralpolar.cli.codes import given_code, is_given
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import decoder_for, model_for
from neuralpolar.decoding.decoder import variant_of
from neuralpolar.exporting.export import export


def run(job: Job) -> None:
    config, has_code = job.config, is_given(job.config["code"])
    _, target = job.files(config["code"].get("path"), config["checkpoint"])
    if not has_code and config["n"] is None:
        raise InputError("add code.path=FILE for a decoder, or n=BITS for a model's logits")
    if not has_code and job.was_given("list_size"):
        raise InputError("list_size is for a decoder; add code.path=FILE")
    subject = decoder_for(job, given_code(config["code"])) if has_code else model_for(job, None)
    if subject is None:
        raise InputError("say what to export: checkpoint=FILE, channel=NAME, or decoder=llr")
    if has_code:
        subject = variant_of(subject, list_size=config["list_size"])
    print(done := export(subject, target, config["n"], overwrite=config["overwrite"]))
    job.report(vars(done) | {"path": str(done.path)})
