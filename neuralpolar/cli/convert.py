"""`neuralpolar convert`."""

import warnings

from neuralpolar.checks import InputError
from neuralpolar.cli.codes import given_code, is_imported
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.codes.polar import PolarCode
from neuralpolar.formats.code_file import save_code
from neuralpolar.readers.index_file import ORDERINGS, Indices, read_indices, write_indices


def run(job: Job) -> None:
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
        save_code(code, target)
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
