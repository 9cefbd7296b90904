"""`neuralpolar design`."""

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link
from neuralpolar.cli.codes import wanted_codes
from neuralpolar.cli.inputs import fixed_input
from neuralpolar.cli.job import Job
from neuralpolar.cli.models import checkpoints, one_entrant
from neuralpolar.deletion.guard_bands import GuardBands
from neuralpolar.training.link import title
from neuralpolar.workflows.design import CODE, ORDER, PLOT, designed


def run(job: Job) -> None:
    wanted, learned = wanted_codes(job.config["code"], target_fer=0.01), checkpoints(job)
    first = wanted[0]
    searched = (
        len({own.wrapping for own in wanted}) if isinstance(first.wrapping, GuardBands) else 1
    )
    if len(wanted) > searched or len(learned) > 1:
        raise InputError("design makes one code; for several, use --multirun with KEY=A,B")
    if len(wanted) > 1 and first.k is None:
        raise InputError("a search over guard bands needs code.rate or code.k")
    link = open_link(job.config["channel"], first.rate).with_input(fixed_input(job))
    link = link.at_lengths(*(own.length for own in wanted))
    entrant = one_entrant(job, link, learned, first.wrapping)
    print(designed(job.task(), entrant, link, wanted))
    print(
        f"wrote {job.out / CODE}, {ORDER} and {PLOT}, for {entrant.label} on {title(link.config)}"
    )
