"""Quadratic constraints, most of them on a distance."""

from collections.abc import Sequence

from pydantic import Field

from mmfilter import Condition, ConfigError, Constraint, Distance, Matrix, Number, Quadratic, Vector

_CENTER = "One number, or one a state."


class Annulus(Constraint):
    """inner <= |x - center| <= outer: a circular road, or a shell in more dimensions."""

    center: Vector = Field(default=(0.0,), description=_CENTER)
    inner: Number = Field(ge=0, description="The least distance from the center.")
    outer: Number = Field(gt=0, description="The greatest distance from the center.")

    def conditions(self) -> Sequence[Condition]:
        if self.inner > self.outer:
            raise ConfigError(f"expected at most outer ({self.outer:g}), got {self.inner:g}", ["inner"])
        if self.inner == self.outer:
            return [Distance(self.center, "==", self.outer)]
        return [Distance(self.center, ">=", self.inner), Distance(self.center, "<=", self.outer)]


class Ball(Constraint):
    """|x - center| <= radius."""

    center: Vector = Field(default=(0.0,), description=_CENTER)
    radius: Number = Field(gt=0, description="The greatest distance from the center.")

    def conditions(self) -> Sequence[Condition]:
        return [Distance(self.center, "<=", self.radius)]


class KeepOut(Constraint):
    """|x - center| >= radius: a round obstacle."""

    center: Vector = Field(default=(0.0,), description=_CENTER)
    radius: Number = Field(gt=0, description="The least distance from the center.")

    def conditions(self) -> Sequence[Condition]:
        return [Distance(self.center, ">=", self.radius)]


class SpeedLimit(Constraint):
    """The length of the velocity whose components are `states` stays within a limit."""

    limit: Number = Field(gt=0, description="The greatest speed.")

    def conditions(self) -> Sequence[Condition]:
        return [Distance(0.0, "<=", self.limit)]


class UnitNorm(Constraint):
    """|x| = 1: a direction or a quaternion."""

    def conditions(self) -> Sequence[Condition]:
        return [Distance(0.0, "==", 1.0)]


class QuadraticConstraint(Constraint):
    """u' D u + linear . u + constant <= 0, with u = x - center. D may be indefinite, as for a cone."""

    D: Matrix = Field(description="A square matrix. Only its symmetric part counts.")
    linear: Vector = Field(default=(0.0,), description=_CENTER)
    constant: Number = Field(default=0.0, description="The constant term.")
    center: Vector = Field(default=(0.0,), description=_CENTER)

    def conditions(self) -> Sequence[Condition]:
        return [Quadratic(self.D, self.linear, self.constant, self.center)]
