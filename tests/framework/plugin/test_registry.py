"""A package that cannot be loaded is named, and harms nothing else."""

import importlib
import sys
import textwrap

import pytest

from mmfilter import (
    ConfigError,
    Constraint,
    Estimator,
    PluginError,
    installed_plugins,
)
from mmfilter_plugins import Box
from scenarios import GAUSSIAN, linear

PREAMBLE = """
from mmfilter import Constraint, Linear, hookimpl

class Floor(Constraint):
    def conditions(self):
        return [Linear([1.0], ">=", 2.0)]
"""


def hook(body, name="mmfilter_constraints", mark="@hookimpl", arguments=""):
    return f"\n{mark}\ndef {name}({arguments}):\n    {body}\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts packages on the path with their entry points, as pip would, for the next registry to find."""
    modules = []

    def install(**packages):
        for name, source in packages.items():
            (tmp_path / f"{name}.py").write_text(PREAMBLE + textwrap.dedent(source))
            record = tmp_path / f"{name}-1.0.dist-info"
            record.mkdir()
            (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
            (record / "entry_points.txt").write_text(f"[mmfilter]\nhooks = {name}\n")
            modules.append(name)
        monkeypatch.syspath_prepend(tmp_path)
        installed_plugins.cache_clear()

    yield install
    installed_plugins.cache_clear()
    for name in modules:
        sys.modules.pop(name, None)


def constrained_by(kind, **settings):
    constraints = {"it": {"type": kind, "states": ["s0"], **settings}}
    return Estimator.from_config(linear([0.0], 1.0, GAUSSIAN, constraints=constraints)).step([0.0]).mean[0]


FAULTS = {
    "missing import": ("import no_such_module", "failed to import: ModuleNotFoundError"),
    "syntax error": ("def (", "failed to import: SyntaxError"),
    "exit on import": ("raise SystemExit(3)", "failed to import: SystemExit"),
    "misspelt hook": (hook("return {}", "mmfilter_constraint"), "did you mean 'mmfilter_constraints'"),
    "hook with arguments": (hook("return {}", arguments="registry"), "was left out"),
    "no hook": ("", "has no function marked"),
    "unmarked hook": (hook("return {}", "mmfilter_models") + hook("return {}", mark=""), "mark mmfilter_constraints"),
    "hook raises": (hook("raise OSError('no map')"), "no map"),
    "hook exits": (hook("raise SystemExit(3)"), "SystemExit"),
    "hook gives a list": (hook("return [Floor]"), "gave no mapping"),
    "wrong kind": (hook("return {'low': Floor}", "mmfilter_models"), "'low', which is not a subclass of Model"),
    "taken name": (hook("return {'box': Floor}"), "'box', which belongs to mmfilter:builtin"),
}


@pytest.mark.parametrize(("source", "words"), FAULTS.values(), ids=FAULTS)
def test_a_faulty_package_is_named_and_the_others_work(install, caplog, source, words):
    install(faulty=source, sound=hook("return {'floor': Floor}"))
    (problem,) = installed_plugins().problems
    assert problem.startswith("Plugin faulty:hooks ")
    assert words in problem
    assert problem in caplog.messages
    assert constrained_by("floor") == pytest.approx(2.0)
    assert constrained_by("box", lower=1.0) == pytest.approx(1.0)


def test_the_built_ins_load_without_a_problem(install):
    install()
    registry = installed_plugins()
    assert registry.problems == []
    assert registry.types(Constraint)["box"] is Box


def test_a_contested_name_goes_to_the_first_package_and_the_other_keeps_the_rest(install):
    install(second=hook("return {'floor': Floor, 'ground': Floor}"), first=hook("return {'floor': Floor}"))
    registry = installed_plugins()
    assert registry.provider(Constraint, "floor") == "first:hooks"
    assert registry.provider(Constraint, "ground") == "second:hooks"
    assert registry.problems == ["Plugin second:hooks claims the constraint type 'floor', which belongs to first:hooks"]


@pytest.mark.parametrize("imported_first", [False, True])
def test_a_package_may_use_the_registry_while_it_is_imported(install, caplog, imported_first):
    makes_a_sensor = f"import mmfilter_plugins; mmfilter_plugins.Direct(states='x', noise={GAUSSIAN})"
    install(eager=makes_a_sensor + hook("return {'floor': Floor}"))
    if imported_first:
        importlib.import_module("eager")
    assert constrained_by("floor") == pytest.approx(2.0)
    assert caplog.messages == []


def test_a_file_that_needs_a_broken_package_is_told_why_its_type_is_unknown(install):
    install(faulty="import no_such_module" + hook("return {'floor': Floor}"))
    with pytest.raises(ConfigError, match=r"unknown constraint type 'floor'.*faulty:hooks.*no_such_module"):
        constrained_by("floor")


def test_a_plugin_that_raises_while_it_is_configured_is_named(install):
    install(faulty="Floor.conditions = lambda self: 1 / 0" + hook("return {'floor': Floor}"))
    with pytest.raises(PluginError, match=r"constraint 'it' \(faulty\.Floor\) raised ZeroDivisionError"):
        constrained_by("floor")
