"""A name means one thing throughout the library."""

import ast
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "rmsens"


def test_no_two_modules_or_functions_share_a_name():
    homes = defaultdict(list)
    for path in PACKAGE.glob("*/[a-z]*.py"):
        homes[path.name].append(path.parent.name)
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                homes[node.name].append(f"{path.parent.name}.{path.stem}")
    assert "confidence_interval" in homes
    assert {name: found for name, found in homes.items() if len(found) > 1} == {}
