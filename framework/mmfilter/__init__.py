"""Outlier-robust, constrained state estimation by majorization-minimization."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mmfilter.arrays import Array, covariance_matrix, one_each
    from mmfilter.backend.compiled import compiled
    from mmfilter.config.estimator_config import EstimatorConfig
    from mmfilter.config.yaml_file import read_yaml
    from mmfilter.errors import ConfigError, MeasurementError, MMFilterError, PluginError, unknown_name
    from mmfilter.estimator import Estimator
    from mmfilter.fitting.search import Fit, fit
    from mmfilter.plugin.conditions import Condition, Distance, Expression, Linear, Quadratic, Smooth
    from mmfilter.plugin.forms import (
        Curvature,
        Dynamics,
        LinearDynamics,
        LinearObservation,
        Mixture,
        NoiseLaw,
        Observation,
    )
    from mmfilter.plugin.hookspecs import hookimpl
    from mmfilter.plugin.interfaces import Constraint, Model, NodeType, Noise, Plugin, Sensor, Surrogate
    from mmfilter.plugin.parameters import Matrix, Name, Names, Number, Parameters, Positives, Vector
    from mmfilter.plugin.registry import installed_plugins
    from mmfilter.results import Estimate, Status, Track

__all__ = [
    "Array", "Condition", "ConfigError", "Constraint", "Curvature", "Distance", "Dynamics", "Estimate",
    "Estimator", "EstimatorConfig", "Expression", "Fit", "Linear", "LinearDynamics", "LinearObservation",
    "MMFilterError", "Matrix", "MeasurementError", "Mixture", "Model", "Name", "Names", "NodeType", "Noise", "NoiseLaw",
    "Number", "Observation", "Parameters", "Plugin", "PluginError", "Positives", "Quadratic", "Sensor",
    "Smooth", "Status", "Surrogate", "Track", "Vector", "compiled", "covariance_matrix", "fit", "hookimpl",
    "installed_plugins", "one_each", "read_yaml", "unknown_name",
]  # fmt: skip

# Searched in this order, lightest first, so that a command pays only for the libraries that it needs.
_MODULES = (
    "errors", "plugin.hookspecs", "plugin.parameters", "plugin.interfaces", "plugin.registry", "config.yaml_file",
    "arrays", "backend.compiled", "plugin.conditions", "plugin.forms", "results", "config.estimator_config",
    "estimator", "fitting.search",
)  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in __all__:
            for module in _MODULES:
                members = vars(import_module(f"mmfilter.{module}"))
                if name in members:
                    globals()[name] = members[name]
                    return members[name]
        raise AttributeError(f"module 'mmfilter' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
