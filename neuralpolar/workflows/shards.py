"""A comparison in its folder, and adding up the shards of one."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from neuralpolar.checks import InputError, as_list
from neuralpolar.display import LOG
from neuralpolar.evaluation.comparison import Comparison, as_result, from_result
from neuralpolar.files import PathLike, existing_file, read_json, write_csv
from neuralpolar.workflows.run_folder import RESULT, RunFolder, differences, stored_settings
from neuralpolar.workflows.task import Task

PRODUCTS = CSV, PLOT, PRINT = "results.csv", "error_rates.png", "error_rates.pdf"
Shards = PathLike | Sequence[Comparison | PathLike]


def read_comparison(folder: Path) -> Comparison:
    result = read_json(existing_file(folder / RESULT, "result"), "result")
    try:
        return from_result(result, stored_settings(folder) or {})
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"{folder / RESULT} is not the result of a comparison") from None


def write_comparison(
    folder: RunFolder,
    comparison: Comparison,
    is_final: bool = True,
    metrics: Sequence[str] = ("fer", "ber"),
) -> None:
    """Write the result so far, and if it `is_final` also print the table and draw the plot."""
    folder.report(as_result(comparison))
    if is_final:
        LOG.info("%s", comparison)
    if folder.path and comparison:
        write_csv(folder.path / CSV, comparison.records())
    if folder.path and comparison and is_final:
        from neuralpolar.evaluation.plots import plot_panels  # Matplotlib loads slowly

        plot_panels(comparison, metrics, folder.path / PLOT, folder.path / PRINT)
        LOG.info("wrote %s and %s, also as PDF", folder.path / CSV, folder.path / PLOT)


def merge(shards: Shards, *, out: PathLike | None = None, overwrite: bool = False) -> Comparison:
    """Add up the counts of a comparison's shards.

    Args:
        shards: A list of what `compare` returned, or of its folders; or the folder above those.
        out: A folder for the table and the plot.
        overwrite: Whether results that are already in `out` may be replaced.

    Examples:
        >>> same = {"n": 16, "max_frames": 200, "design_frames": 500, "shards": 2}
        >>> shards = [npl.compare(npl.channels.BSC(), shard=i, **same) for i in (0, 1)]
        >>> npl.merge(shards)[0].frames
        200
    """
    loaded = _shards(shards)
    (first, total), *others = loaded
    folder = Task(total.settings["seed"], "cpu", out, overwrite).folder
    rows = list(total)
    for name, shard in others:
        for number, (row, other) in enumerate(zip(rows, shard, strict=False)):
            if row.digest != other.digest:
                raise InputError(
                    f"{name} designed another code than {first}; give all shards one code.path"
                )
            rows[number] = row + other
        rows += shard[len(rows) :]
    if folder.path and folder.path.resolve() in [Path(name).resolve() for name, _ in loaded]:
        raise InputError(f"out={folder.path} is one of the shards; choose another")
    folder.describe(source=[name for name, _ in loaded])
    folder.claim(PRODUCTS)
    LOG.info("merged %s of %s shards", len(loaded), total.settings["shards"])
    settings = {key: value for key, value in total.settings.items() if key != "shard"}
    is_complete = all(shard.is_complete and len(shard) == len(rows) for _, shard in loaded)
    is_complete &= len(loaded) == total.settings["shards"]
    merged = replace(total, rows=tuple(rows), settings=settings, is_complete=is_complete)
    write_comparison(folder, merged)
    return merged


def _shards(sources: Shards) -> list[tuple[str, Comparison]]:
    """Read the shards with their names, and check that they differ in nothing but their number."""
    shards: list[tuple[str, Comparison]] = []
    for number, source in enumerate(as_list("source", sources)):
        if isinstance(source, Comparison):
            if "shard" not in source.settings:
                raise InputError(f"shards[{number}] is a sum already; merge all shards at once")
            shards.append((f"shards[{number}]", source))
            continue
        top = Path(str(source)).expanduser()
        below = sorted(path.parent for path in top.glob(f"*/{RESULT}"))
        folders = [folder for folder in (top, *below) if "shard" in (stored_settings(folder) or {})]
        if not folders:
            raise InputError(f"{top} holds no results of compare")
        shards += [(str(folder), read_comparison(folder)) for folder in folders]
    for number, (name, shard) in enumerate(shards):
        for other, earlier in shards[:number]:
            different = {key for key, *_ in differences(earlier.settings, shard.settings)}
            if different != {"shard"}:
                cause = f"differ in {min(different - {'shard'})}" if different else "are one shard"
                raise InputError(f"{other} and {name} {cause}, so they cannot be added up")
    return shards
