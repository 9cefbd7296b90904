"""The commands `encode`, `transmit` and `decode`."""

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link
from neuralpolar.cli.codes import given_code
from neuralpolar.cli.job import ARRAY_KEYS, Job
from neuralpolar.cli.models import decoder_for
from neuralpolar.formats.descriptions import title
from neuralpolar.transfer.receiving import DamagedError, decode_file
from neuralpolar.transfer.sending import Transfer, encode_file, transmit_file

_KEYS = "content", "preamble", "list_size", "skip", "max_bad_frames", "device", "overwrite"


def run_encode(job: Job) -> None:
    source, target = job.files(job.config["code"].get("path"), job.config["checkpoint"])
    decoder = decoder_for(job, code := given_code(job.config["code"]))
    options = job.keys(
        "content", "preamble", "redundancy", "seed", "device", "overwrite", *ARRAY_KEYS
    )
    done = encode_file(code, source, target, model=decoder.model if decoder else None, **options)
    size = {} if done.bytes is None else {"bytes": done.bytes}
    shape = {"frames": done.frames, "n": code.n, "k": done.k, "length": done.length}
    series = {"symbols": done.symbols, "overhead": done.overhead} if done.symbols else {}
    job.report({"content": done.content, **size, **shape, **series})
    print(f"wrote {target}: {done}")


def run_transmit(job: Job) -> None:
    (source, target), link = job.files(), open_link(job.config["channel"])
    options = job.keys("seed", "device", "overwrite", *ARRAY_KEYS)
    done = transmit_file(link, source, target, **options)
    job.report({"frames": done.frames, "n": done.length})
    print(f"wrote {target}: {done}, through {title(link.config)}")


def run_decode(job: Job) -> None:
    source, target = job.files(job.config["code"].get("path"), job.config["checkpoint"])
    if (decoder := decoder_for(job, given_code(job.config["code"]))) is None:
        raise InputError(
            "say what to decode with: checkpoint=FILE, channel=NAME, or decoder=llr for soft values"
        )
    try:
        _report(job, done := decode_file(decoder, source, target, **job.keys(*_KEYS, *ARRAY_KEYS)))
    except DamagedError as error:
        _report(job, error.transfer)
        raise
    print(f"wrote {target}: {done}" + ", and the checksum matches" * (done.content == "file"))


def _report(job: Job, done: Transfer) -> None:
    result = {"content": done.content, "frames": done.frames, "bad_frames": done.bad_frames}
    verdict = {"exact": False} if done.bytes is None else {"exact": True, "bytes": done.bytes}
    job.report(result | (verdict if done.content == "file" else {}))
