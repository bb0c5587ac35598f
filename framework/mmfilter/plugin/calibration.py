"""The settings of a sensor's bias or gain."""

from pydantic import Field, model_validator

from mmfilter.errors import ConfigError
from mmfilter.plugin.parameters import Parameters, Positives, Vector


class Calibration(Parameters):
    """A bias or a gain. It is estimated as a state if it has a deviation, and is otherwise known to be its mean."""

    sd: Vector = Field(default=(0.0,), description="How far it may be from its mean: one number, or one a channel.")
    mean: Vector | None = Field(default=None, description="By default 0 for a bias, and 1 for a gain.")
    correlation_time: Positives | None = Field(
        default=None, description="Seconds over which it wanders, as a Gauss-Markov process. By default it is constant."
    )
    shared: bool = Field(default=False, description="Whether one value serves all channels.")

    @model_validator(mode="before")
    @classmethod
    def _refuse_number(cls, given: object) -> object:
        if isinstance(given, (int, float, list)):
            raise ConfigError("expected a mapping: {sd: ...} to estimate it, or {mean: ...} if it is known")
        return given

    @model_validator(mode="after")
    def _check(self) -> "Calibration":
        if not all(0 <= sd <= 1e100 for sd in self.sd):
            raise ConfigError(f"expected numbers from 0 to 1e100, got {list(self.sd)}", ["sd"])
        if not any(self.sd) and (self.mean is None or self.correlation_time):
            raise ConfigError("expected a deviation above zero, or only a mean if the value is known", ["sd"])
        for key in ("sd", "mean", "correlation_time") if self.shared else ():
            if len(values := getattr(self, key) or ()) > 1:
                raise ConfigError(f"expected one number, as it is shared, got {len(values)}", [key])
        return self
