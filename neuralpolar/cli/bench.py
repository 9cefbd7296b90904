"""`neuralpolar bench`."""

from neuralpolar.benchmark.suite import bench
from neuralpolar.cli.job import Job


def run_bench(job: Job) -> None:
    bench(job.task(), **job.keys("parts", "quick", "compile_seconds", "threads", "recording"))
    print(f"\nwrote {job.out}")
