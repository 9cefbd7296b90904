"""`neuralpolar merge`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from neuralpolar.checks import InputError
from neuralpolar.cli.comparison import PRODUCTS, Comparison, Point, read_points
from neuralpolar.cli.job import RESULT, Job, as_list, stored_settings
from neuralpolar.cli.restart import differences


def run(config: DictConfig) -> None:
    job = Job(config)
    shards = _shards(
        [Path(str(path)).expanduser() for path in as_list("source", job.config["source"])]
    )
    (first, settings), *_ = shards.items()
    key = None
    points: list[Point] = []
    for folder in shards:
        if folder.resolve() == job.out.resolve():
            raise InputError(f"out={job.out} is one of the shards; choose another")
        key, own = read_points(folder)
        if folder != first and len(own) != len(points):
            warnings.warn(f"{first} and {folder} have not finished the same points", stacklevel=1)
        for number, point in enumerate(own):
            if number == len(points):
                points.append(point)
            elif point.code != points[number].code:
                raise InputError(
                    f"{folder} designed another code than {first}; give all shards one code.path"
                )
            else:
                points[number] = replace(point, count=points[number].count + point.count)
    job.start(PRODUCTS)
    comparison = Comparison(job, settings, key)
    comparison.points = points
    print(f"merged {len(shards)} of {settings['shards']} shards")
    comparison.finish()


def _shards(sources: list[Path]) -> dict[Path, dict[str, Any]]:
    """The settings of each shard in or just below the sources. They must share no sample."""
    shards: dict[Path, dict[str, Any]] = {}
    for source in sources:
        below = sorted(path.parent for path in source.glob(f"*/{RESULT}"))
        found = {folder: stored_settings(folder) or {} for folder in [source, *below]}
        found = {folder: own for folder, own in found.items() if {"shard", "shards"} <= set(own)}
        if not found:
            raise InputError(f"{source} holds no results of compare")
        for folder, settings in found.items():
            for other, earlier in shards.items():
                different = {key for key, *_ in differences(earlier, settings)}
                if different != {"shard"}:
                    cause = (
                        f"differ in {min(different - {'shard'})}" if different else "are one shard"
                    )
                    raise InputError(f"{other} and {folder} {cause}, so they cannot be added up")
            shards[folder] = settings
    return shards
