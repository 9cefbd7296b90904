"""`neuralpolar encode`."""

from neuralpolar.cli.codes import given_code
from neuralpolar.cli.job import ARRAY_KEYS, Job
from neuralpolar.cli.models import decoder_for
from neuralpolar.transfer.sending import encode_file


def run(job: Job) -> None:
    source, target = job.files(job.config["code"].get("path"), job.config["checkpoint"])
    decoder = decoder_for(job, code := given_code(job.config["code"]))
    options = job.keys("content", "preamble", "seed", "device", "overwrite", *ARRAY_KEYS)
    done = encode_file(code, source, target, model=decoder.model if decoder else None, **options)
    size = {} if done.bytes is None else {"bytes": done.bytes}
    shape = {"frames": done.frames, "n": code.n, "k": done.k, "length": done.length}
    series = {"symbols": done.symbols, "overhead": done.overhead} if done.symbols else {}
    job.report({"content": done.content, **size, **shape, **series})
    print(f"wrote {target}: {done}")
