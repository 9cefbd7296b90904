"""How a model is trained."""

from dataclasses import dataclass

from neuralpolar.checks import block_length, one_of, positive_number, whole_number

OPTIMIZERS = ("adam", "soap")
_WARM_UP = 0.03
_COOL_DOWN = 0.6


@dataclass
class Settings:
    """The `trainer` config group, which explains each field."""

    steps: int
    batch_size: int
    n: int
    optimizer: str
    learning_rate: float
    validate_every: int
    validation_n: int
    validation_frames: int
    patience: int
    test_frames: int
    dine_steps: int = 0
    devices: int = 1

    def __post_init__(self) -> None:
        for name in "steps", "batch_size", "validate_every", "patience":
            setattr(self, name, whole_number(name, getattr(self, name), 1))
        for name in "validation_frames", "test_frames":
            setattr(self, name, whole_number(name, getattr(self, name), 2))
        self.dine_steps = whole_number("dine_steps", self.dine_steps)
        self.devices = whole_number("devices", self.devices, 1, 256)
        self.n = block_length("n", self.n)
        self.validation_n = block_length("validation_n", self.validation_n)
        self.optimizer = one_of("optimizer", self.optimizer, OPTIMIZERS)
        self.learning_rate = positive_number("learning_rate", self.learning_rate)

    def learning_rate_at(self, step: int) -> float:
        """Rise briefly, hold, then fall linearly to zero."""
        done = (step + 0.5) / self.steps
        return self.learning_rate * min(done / _WARM_UP, 1, (1 - done) / _COOL_DOWN)
