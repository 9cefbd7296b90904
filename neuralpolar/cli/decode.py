"""`neuralpolar decode`."""

from neuralpolar.checks import InputError
from neuralpolar.cli.codes import given_code
from neuralpolar.cli.job import ARRAY_KEYS, Job
from neuralpolar.cli.models import decoder_for
from neuralpolar.transfer.receiving import DamagedError, decode_file
from neuralpolar.transfer.sending import Transfer

_KEYS = "content", "preamble", "list_size", "skip", "max_bad_frames", "device", "overwrite"


def run(job: Job) -> None:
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
