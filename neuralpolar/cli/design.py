"""`neuralpolar design`."""

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link
from neuralpolar.cli.codes import wanted_codes
from neuralpolar.cli.inputs import fixed_input
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import checkpoints, chosen_decoder
from neuralpolar.formats.descriptions import title
from neuralpolar.workflows.design import CODE, ORDER, PLOT, run_design


def run(job: Job) -> None:
    wanted, learned = wanted_codes(job.config["code"], target_fer=0.01), checkpoints(job)
    first = wanted[0]
    has_bands = first.wrapping and first.wrapping.kind == "guard_bands"
    searched = len({request.wrapping for request in wanted}) if has_bands else 1
    if len(wanted) > searched or len(learned) > 1:
        raise InputError("design makes one code; for several, use --multirun with KEY=A,B")
    if len(wanted) > 1 and first.k is None:
        raise InputError("a search over guard bands needs code.rate or code.k")
    link = open_link(job.config["channel"], first.rate).with_input(fixed_input(job))
    link = link.at_lengths(*(request.length for request in wanted))
    spec = chosen_decoder(job, link, learned, first.wrapping)
    print(run_design(job.task(), spec, link, wanted))
    print(f"wrote {job.out / CODE}, {ORDER} and {PLOT}, for {spec.label} on {title(link.config)}")
