"""The commands `convert` and `export`, which write codes and decoders for other tools."""

import warnings

from neuralpolar.checks import InputError
from neuralpolar.cli.codes import given_code, is_given, is_imported
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.cli.models import decoder_for, model_for
from neuralpolar.codes.polar import PolarCode
from neuralpolar.decoding.decoder import variant_of
from neuralpolar.exporting.export import export
from neuralpolar.formats.code_file import save_code
from neuralpolar.readers.index_file import ORDERINGS, Indices, read_indices, write_indices


def run_convert(job: Job) -> None:
    keys, format = job.config["code"], job.config["format"]
    _, target = job.files(keys.get("path"))
    code = None
    if is_imported(keys) and (format in ORDERINGS or target.suffix.lower() == ".pc"):
        with keys_of("code", keys):
            options = (keys[key] for key in ("format", "n", "index_base", "column", "index_order"))
            indices = read_indices(str(keys["path"]), *options)
        result = {"n": indices.n}
    else:
        code = given_code(keys)
        indices = Indices(code.mother_length, list(code.info_set), False)
        result = {"n": code.n, "k": code.k}
    is_own = target.suffix.lower() == ".json"
    if is_own and format is not None:
        raise InputError("a .json target holds the whole code; leave out format=")

    if code and is_own:
        save_code(code, target, overwrite=True)
    else:
        write_indices(target, indices, format, job.config["index_base"])
        if code and code != PolarCode(indices.n, code.info_set, "natural"):
            warnings.warn(
                "the target holds only the information set. Other tools assume natural order, "
                f"frozen zeros and no CRC, but this is {code}",
                stacklevel=1,
            )
    job.report(result)
    print(f"wrote {target}: {', '.join(f'{key.upper()} = {n}' for key, n in result.items())}")


def run_export(job: Job) -> None:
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
        subject = variant_of(subject, list_size=config["list_size"], adaptive=config["adaptive"])
    options = {key: config[key] for key in ("n", "cpu", "overwrite")}
    print(done := export(subject, target, **options))
    job.report(vars(done) | {"path": str(done.path), "header": done.header and str(done.header)})
