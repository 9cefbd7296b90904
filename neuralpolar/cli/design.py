"""`neuralpolar design`."""

from omegaconf import DictConfig

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link, title
from neuralpolar.cli.codes import check_informative, requests, run_design
from neuralpolar.cli.decoders import applicable, entrants, load_checkpoints
from neuralpolar.cli.display import print_table
from neuralpolar.cli.inputs import fixed_process
from neuralpolar.cli.job import Job
from neuralpolar.cli.wrappings import reported
from neuralpolar.codes.guard_bands import GuardBands
from neuralpolar.design.plot import plot_polarisation
from neuralpolar.formats.code_file import save_code
from neuralpolar.readers.index_file import Indices, write_indices

CODE = "code.json"
ORDER = "reliability.pc"
PLOT = "polarisation.png"


def run(config: DictConfig) -> None:
    job = Job(config)
    options = requests(job.config["code"], target_fer=0.01)
    request, learned = options[0], load_checkpoints(job)
    is_search = isinstance(request.wrapping, GuardBands)
    if (
        len(options) > (len({own.wrapping for own in options}) if is_search else 1)
        or len(learned) > 1
    ):
        raise InputError("design makes one code; for several, use --multirun with KEY=A,B")
    if len(options) > 1 and request.k is None:
        raise InputError("a search over guard bands needs code.rate or code.k")
    link = open_link(job.config["channel"], request.rate).with_input(fixed_process(job))
    link.parts.design.wrapped(request.wrapping)
    name = job.config["decoder"] or applicable(link, learned, request.wrapping)[-1]
    (entrant,) = entrants(job, name, link, learned)
    request.check_suits(entrant.model)
    job.start([CODE, ORDER, PLOT])

    design, *others = run_design(job, options, entrant.label, entrant.model, link)
    check_informative(design, link)
    code = design.code
    tried = [
        reported(own.code, link.channel) | {"k": own.code.k, "fer": own.predicted_fer}
        for own in (design, *others)
    ]
    save_code(code, job.out / CODE)
    write_indices(job.out / ORDER, Indices(code.n, design.ranking.tolist(), True), None, None)
    plot_polarisation(design, job.out / PLOT)
    job.report(
        {
            "decoder": entrant.decoder,
            "n": code.n,
            "k": code.k,
            "rate": code.rate,
            "predicted_fer": design.predicted_fer,
            "information_rate": float(design.information.mean()),
            "design_frames": design.bit_channels.frames,
            **reported(code, link.channel),
            **({"search": tried} if others else {}),
        }
    )
    if others:
        columns = {"wrapping": "", "length": "d", "k": "d", "rate": ".4f", "fer": ".3g"}
        rows = [{key: format(row[key], form) for key, form in columns.items()} for row in tried]
        print_table("The search, from its best code to its worst", rows)
    print(f"N = {code.n}, K = {code.k} for {entrant.label} on {title(link.config)}")
    if code.wrapping:
        print(f"{code.wrapping}: {code.length} bits are sent; K / N is {code.k / code.n:.4f}")
    print(f"rate {code.rate:.4f}, {design.forecast}")
    print(f"wrote {job.out / CODE}, {ORDER} and {PLOT}")
