"""Follows the origin through a run's estimates, for its summary and its report."""

from mmfilter import EstimatorConfig
from mmfilter_nodes.logs.geodetic import Origin, describe_origin, own_origins


class OriginLog:
    """Keeps the last origin, and the last time at which it moved."""

    def __init__(self, config: EstimatorConfig) -> None:
        self._config = config
        self._origin: Origin | None = None
        self.move: str | None = None
        """Words for the last move, if there was one."""

    def add(self, time: float, origin: Origin | None) -> None:
        if origin is None or origin == self._origin:
            return
        if self._origin and origin[:2] != self._origin[:2]:  # the first height may come after the first fix
            self.move = (
                f"taken again at time {time:.13g}; the rows just before are from {describe_origin(self._origin)}"
            )
        self._origin = origin

    def named(self) -> dict[str, str]:
        """Returns words for the estimator's origin, and for each sensor's own that differs from it, by title."""
        own = {f"origin of sensor {name}": each for name, each in own_origins(self._config).items()}
        origins = {"origin": self._origin} | {title: each for title, each in own.items() if each != self._origin}
        return {title: describe_origin(each) for title, each in origins.items() if each}
