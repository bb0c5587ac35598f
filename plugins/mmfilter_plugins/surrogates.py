"""The quadratic upper bounds that MM minimises."""

from mmfilter import Curvature, Surrogate, compiled


class LogSurrogate(Surrogate):
    """Bounds each channel's penalty by its MM weight times its squared residual. This is the tightest bound."""

    def curvature(self) -> Curvature:
        return Curvature()


class SmoothSurrogate(Surrogate):
    """The tangent of the measurement terms plus L/2 |x - x_t|^2, with L a Lipschitz constant of their gradient."""

    def curvature(self) -> Curvature:
        return Curvature(channel=_peak, isotropic=True)


@compiled
def _peak(weight: float, peak: float) -> float:
    """Returns the largest weight that the noise law can give, whatever the present weight is."""
    return peak
