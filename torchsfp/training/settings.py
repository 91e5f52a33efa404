"""What decides a run's result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """A resumed run must have the same. `train` describes each."""

    steps: int = 28000
    batch_size: int = 8
    patch_size: int = 64
    learning_rate: float = 0.008
    iterations: int = 5
    widths: tuple[int, ...] = (16, 32, 64)
    inertia: bool = True
    mixed_precision: bool = True
    validation_share: float = 0.03
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in (("steps", 1), ("batch_size", 1), ("patch_size", 16), ("iterations", 1), ("seed", 0)):
            if not isinstance(value := getattr(self, name), int) or value < least:
                raise ValueError(f"{name} must be an integer, {least} or more, but is {value!r}")
        if not self.learning_rate > 0:
            raise ValueError(f"learning_rate must be positive, but is {self.learning_rate}")
        if not 0 < self.validation_share < 1:
            raise ValueError(f"validation_share must lie in (0, 1), but is {self.validation_share}")
