"""Progress bars, for a terminal or a notebook, and tables."""

import io
import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

# Workflows tell of their stages here, at the level INFO. The command line prints that.
LOG = logging.getLogger("neuralpolar")
_NOTEBOOK_PAUSE, _LOG_PAUSE = 0.25, 30.0


@contextmanager
def progress(description: str, is_wanted: bool = True) -> Iterator[Callable[..., None]]:
    """Yield ``show(done, total, note="")``. A pipe or a log file gets a line now and then."""
    console = Console(stderr=True)
    if not is_wanted:
        yield lambda *_, **__: None
        return
    if console.is_jupyter or not console.is_terminal:  # Rich's bar would need ipywidgets there
        yield from _in_lines(description, console.is_jupyter)
        return
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=console,
        transient=True,
        refresh_per_second=4,
    )
    task = bar.add_task(description, total=None, note="")
    with bar:
        yield lambda done, total, note="": bar.update(task, completed=done, total=total, note=note)


@contextmanager
def silenced(is_wanted: bool = True) -> Iterator[None]:
    """Within it, `LOG` prints no notes."""
    before, LOG.disabled = LOG.disabled, LOG.disabled or is_wanted
    try:
        yield
    finally:
        LOG.disabled = before


def _in_lines(description: str, is_notebook: bool) -> Iterator[Callable[..., None]]:
    """Progress as one line, which a notebook draws again. Work that ends soon leaves none."""
    handle = is_notebook and sys.modules["IPython.display"].DisplayHandle()
    start = latest = time.monotonic()

    def draw(line: str) -> None:
        if handle:
            (handle.display if latest == start else handle.update)({"text/plain": line}, raw=True)
        else:
            print(line, file=sys.stderr, flush=True)

    def show(done: float, total: float | None, note: str = "") -> None:
        nonlocal latest
        if (now := time.monotonic()) >= latest + (_NOTEBOOK_PAUSE if handle else _LOG_PAUSE):
            share = min(done / total, 1) if total else 0
            bar = f" {'━' * round(30 * share):·<30}" if handle else ":"
            left = share and f", {timedelta(seconds=round((now - start) * (1 / share - 1)))} left"
            draw(f"{description}{bar} {share:.0%}{left or ''}" + f"; {note}" * bool(note))
            latest = now

    yield show
    if latest != start:
        draw(f"{description}: {time.monotonic() - start:.1f} s")


def table(title: str, rows: Sequence[dict[str, str]]) -> str:
    drawn = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    headings = dict.fromkeys(heading for row in rows for heading in row)
    for number, heading in enumerate(headings):
        drawn.add_column(heading, justify="right" if number else "left", no_wrap=True)
    for row in rows:
        drawn.add_row(*(Text(row.get(heading, "")) for heading in headings))
    text = io.StringIO()  # a narrow terminal must not cut digits
    Console(file=text, width=200, force_jupyter=False, color_system=None).print(drawn)
    return f"{title}\n{text.getvalue()}".rstrip().replace("─", "-")
