"""`neuralpolar design`."""

from omegaconf import DictConfig

from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link, title
from neuralpolar.cli.codes import check_informative, requests, run_design
from neuralpolar.cli.decoders import applicable, entrants, load_checkpoints
from neuralpolar.cli.inputs import fixed_process
from neuralpolar.cli.job import Job
from neuralpolar.design.plot import plot_polarisation
from neuralpolar.io.code_file import save_code
from neuralpolar.io.index_file import Indices, write_indices

CODE = "code.json"
ORDER = "reliability.pc"
PLOT = "polarisation.png"


def run(config: DictConfig) -> None:
    job = Job(config)
    request, *others = requests(job.config["code"], target_fer=0.01)
    learned = load_checkpoints(job)
    if others or len(learned) > 1:
        raise InputError("design makes one code; for several, use --multirun with KEY=A,B")
    link = open_link(job.config["channel"], request.rate).with_input(fixed_process(job))
    name = job.config["decoder"] or applicable(link, learned)[-1]
    (entrant,) = entrants(job, name, link, learned)
    request.check_suits(entrant.model)
    job.start([CODE, ORDER, PLOT])

    design = run_design(job, request, entrant.label, entrant.model, link)
    check_informative(design, link)
    code = design.code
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
        }
    )
    print(f"N = {code.n}, K = {code.k} for {entrant.label} on {title(link.config)}")
    print(f"rate {code.rate:.4f}, {design.forecast}")
    print(f"wrote {job.out / CODE}, {ORDER} and {PLOT}")
