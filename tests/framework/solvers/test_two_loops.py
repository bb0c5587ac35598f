"""The plain and the compiled MM loop are one iteration, written twice."""

import ast
from pathlib import Path

import pytest

import mmfilter

SOLVERS = Path(mmfilter.__file__).parent / "solvers"


def steps_of(solver, function):
    tree = ast.parse((SOLVERS / solver / "loop.py").read_text(encoding="utf-8"))
    [definition] = [node for node in tree.body if getattr(node, "name", None) == function]
    calls = [node.func for node in ast.walk(definition) if isinstance(node, ast.Call)]
    calls.sort(key=lambda node: (node.lineno, node.col_offset))
    return [node.attr if isinstance(node, ast.Attribute) else node.id for node in calls]


@pytest.mark.parametrize("function", ["minimise", "iterate"])
def test_they_take_the_same_steps_in_the_same_order(function):
    plain = [name for name in steps_of("ipopt", function) if name != "correct_lipschitz_constants"]
    assert len(plain) >= 4
    assert plain == steps_of("native", function)
