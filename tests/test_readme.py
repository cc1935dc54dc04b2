"""The Python in the README and in the guide runs as written."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_the_example_runs(page, capsys):
    text = (Path(__file__).parents[1] / page).read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    exec(example, {})
    assert "If the treatment had no effect" in capsys.readouterr().out
