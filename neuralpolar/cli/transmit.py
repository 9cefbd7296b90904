"""`neuralpolar transmit`."""

import torch
from omegaconf import DictConfig

from neuralpolar.channels.base import PADDING
from neuralpolar.channels.sources import Simulation
from neuralpolar.checks import InputError
from neuralpolar.cli.channels import open_link, title
from neuralpolar.cli.display import progress
from neuralpolar.cli.job import Job
from neuralpolar.cli.streams import BITS_AT_ONCE, chosen_array
from neuralpolar.readers.array_file import open_arrays
from neuralpolar.readers.array_writer import array_writer
from neuralpolar.seeds import Purpose
from neuralpolar.tensors import as_bits


def run(config: DictConfig) -> None:
    job = Job(config)
    source = str(job.config["source"])
    target, link = job.target(source), open_link(job.config["channel"])
    channel, generator = link.parts.test, job.generator(Purpose.TEST)
    if not isinstance(channel, Simulation):
        raise InputError("a capture cannot send anything; choose a simulated channel")
    is_discrete = (getattr(link.channel, "alphabet_size", None) or 128) < 128
    is_variable = getattr(link.channel, "variable_length", False)
    with open_arrays(source, "source", job.config["dtype"]) as file:
        array = chosen_array(job, file, ("x",))
        if len(array.shape) > 2 or 0 in array.shape:
            raise InputError(f"{source} has shape {list(array.shape)}; expected [frames, n]")
        is_series = len(array.shape) == 1
        job.start([])
        with array_writer(target, "y") as write, progress("transmitting") as show:
            done = 0
            for rows in array.chunks(max(1, BITS_AT_ONCE // (1 if is_series else array.shape[1]))):
                x = as_bits(source, rows[None] if is_series else rows).to(job.device)
                y = channel.send(x, generator).to("cpu", torch.int8 if is_discrete else None)
                if is_series:
                    y = y[y != PADDING] if is_variable else y[0]
                write(y.numpy())
                show(done := done + len(rows), len(array))
    frames = 1 if is_series else len(array)
    job.report({"frames": frames, "n": array.shape[-1]})
    print(
        f"wrote {target}: {frames} frame(s) of {array.shape[-1]} bits through {title(link.config)}"
    )
