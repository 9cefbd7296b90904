"""`input=learned`: the stage that optimises the input."""

from pathlib import Path

from neuralpolar.channels.inputs import InputProcess
from neuralpolar.checks import InputError, one_of
from neuralpolar.cli.channels import Link
from neuralpolar.cli.estimators import new_estimator, new_policy, settings_for, train_estimator
from neuralpolar.cli.job import Job, keys_of
from neuralpolar.training.estimation import SETTINGS

_DEFAULT_STATES = 4


class InputSearch:
    """The checked settings and the untrained parts.

    Args:
        estimator: The one to climb, unless the settings name another.
        memoryless: Whether what will use the input needs independent bits.
        smoothing: Unless the settings give another.
    """

    def __init__(
        self, job: Job, link: Link, estimator: str, memoryless: bool, smoothing: float
    ) -> None:
        link.check_simulated()
        config = job.config["input"]
        self.job, self.link = job, link
        with keys_of("input", config):
            for key, default in ("estimator", estimator), ("smoothing", smoothing):
                config[key] = default if config[key] is None else config[key]
            self.name = one_of("estimator", config["estimator"], SETTINGS)
            memoryless |= self.name == "mine"
            if config["states"] is None:
                config["states"] = 1 if memoryless else _DEFAULT_STATES
            self.policy = new_policy(self.name, config["states"], config["smoothing"])
            if memoryless and config["states"] > 1:
                raise InputError(f"states={config['states']} does not suit MINE; use 1")
            self.settings = settings_for(self.name, "steps", config["steps"])
        states = max(8, len(self.policy.logits))
        self.estimator = new_estimator(job, self.name, link.parts, states)
        self.seconds = 0.0

    def run(self, checkpoint: Path | None = None) -> InputProcess:
        self.seconds = train_estimator(
            self.job,
            self.name,
            self.estimator,
            self.link.parts,
            self.settings,
            self.policy,
            checkpoint,
        )
        process = self.policy.process()
        print(f"found {process}", flush=True)
        return process
