"""Write the manual's tables of results from the CSVs in experiments/.

A page asks for one with a line such as `<!-- table: ldpc -->`. A name with a slash is the path of a
CSV that is shown as it is.
"""

import csv
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CHANNELS = {
    "ising": "Ising",
    "trapdoor": "Trapdoor",
    "isi": "ISI, memory 2",
    "isi6": "ISI, memory 6",
    "ma_noise": "Moving-average noise",
    "erasure": "Asymmetric erasure",
    "asymmetric_erasure": "Asymmetric erasure",
    "bsc": "BSC",
    "awgn": "AWGN",
    "peaked": "Peaked in the middle, memory 6",
    "echo": "One echo, 6 symbols late",
    "irregular": "Of mixed signs, memory 6",
    "memory_12": "0.9^i, memory 12",
    "saturating": "Memory 6, through a saturating amplifier",
}


def read(name, **wanted):
    rows = csv.DictReader((ROOT / "experiments" / f"{name}.csv").read_text().splitlines())
    named = (row | {"channel": CHANNELS.get(own := row.get("channel"), own)} for row in rows)
    return [row for row in named if all(row[key] in values for key, values in wanted.items())]


def columns(rows, **headings):
    return [{heading: row[key] for key, heading in headings.items()} for row in rows]


def pivot(rows, index, heading, cell):
    """A line for each value of the `index` columns. `heading` and `cell` are format strings."""
    lines = {}
    for row in rows:
        line = lines.setdefault(tuple(row[key] for key in index), columns([row], **index)[0])
        line[heading.format(**row)] = cell.format(**row)
    return list(lines.values())


def spans(rows, index, **headings):
    """The least and the most of each column, over the seeds."""
    groups = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in index), []).append(row)
    return [
        columns(group, **index)[0]
        | {heading: _span([row[key] for row in group]) for key, heading in headings.items()}
        for group in groups.values()
    ]


def _span(values):
    ordered = sorted(filter(None, values), key=float)
    return " to ".join(dict.fromkeys(ordered[:1] + ordered[-1:]))


def speeds(rows):
    return [row | {"speed": f"{float(row['frames_per_second']):,g}"} for row in rows]


def exported():
    headings = {"model": "model", "list_size": "list", "export_seconds": "export, s"}
    headings |= {"load_seconds": "loading, s", "onnx_frames_per_second": "ONNX Runtime, frames/s"}
    rows = read("exported", n=["1024"])
    return columns(rows, **headings, our_frames_per_second="our kernels, frames/s")


def shown(name, *headings):
    return columns(read(name), **{heading: heading for heading in headings})


def recordings():
    rates = {"link": "link", "rate": "rate", "baseline_rate": "the equaliser's rate", "k": "K"}
    errors = {"frames": "frames", "frame_errors": "errors"}
    errors["baseline_frame_errors"] = "the equaliser's errors"
    return columns(read("recordings"), **rates, **errors)


def strands():
    rows = read("strands", panel=["Information rate", "Errors with list 8"])
    named = [
        row | {"name": f"{'Bits a base' if row['rate'] else 'FER with list 8'}, {row['curve']}"}
        for row in rows
    ]
    return pivot(named, {"name": "reads"}, "{reads}", "{rate}{fer}")


TABLES = {
    "ldpc": lambda: columns(
        read("ldpc"),
        link="link",
        n="N",
        k="K",
        sc_fer="SC",
        list_fer="list of 8",
        ldpc_fer="LDPC",
    ),
    "keys": lambda: columns(
        read("keys"),
        bits="bits",
        flip="`flip`",
        size="size",
        failed="failures",
        seconds="`decompress`, s",
    ),
    "exported": exported,
    "decoder_speeds": lambda: shown("speed/decoders", "decoder", "frames/s", "times Sionna", "FER"),
    "learned_rates": lambda: spans(
        read("learned_rates"),
        {"model": "model", "channel": "channel"},
        rate_1024="rate",
        share_of_limit="share of the limit",
        states="states",
        train_seconds="training, s",
    ),
    "long_memory": lambda: pivot(read("long_memory"), {"channel": "ISI taps"}, "{model}", "{rate}"),
    "decoder_table": lambda: pivot(
        speeds(read("decoder_table")), {"label": "decoder"}, "{channel}, K = {k}", "{fer} ({speed})"
    ),
    "ising_lists": lambda: columns(
        read("ising_lists"),
        model="model",
        design="design",
        list_size="list",
        frame_errors="errors",
        fer="FER",
    ),
    "input_sizes": lambda: pivot(
        read("input_sizes", input=["uniform", "learned"]),
        {"channel": "channel", "k": "K"},
        "{input} input",
        "{frame_errors} in {frames}",
    ),
    "recordings": recordings,
    "ofdm_slots": lambda: pivot(
        read("ofdm_slots", esn0_db=["-7.6", "-7.0", "10.0"]),
        {"panel": "slot", "esn0_db": "Es/N0, dB"},
        "{curve}",
        "{fer}",
    ),
    "fading": lambda: columns(read("fading"), receiver="receiver", fer="FER"),
    "changed_links": lambda: columns(
        read("changed_links"),
        link="link",
        adapted="the old model, adapted",
        trained_afresh="a model trained afresh",
        linear_equaliser="a new linear equaliser",
    ),
    "strands": strands,
}


def markdown(name):
    if "/" in name:
        rows = list(csv.DictReader((ROOT / name).read_text().splitlines()))
    else:
        rows = TABLES[name]()
    headings = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        headings,
        ["---"] * len(headings),
        *([row.get(key, "") for key in headings] for row in rows),
    ]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def filled(text):
    marker = r"(<!-- table: (\S+) -->\n)(?:\n(?:\|.*\n)+)?"
    return re.sub(marker, lambda found: f"{found[1]}\n{markdown(found[2])}", text)


if __name__ == "__main__":
    for page in (ROOT / "docs").glob("*.md"):
        page.write_text(filled(page.read_text()))
