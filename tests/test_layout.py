import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("folder", "banned"),
    [
        ("adapters", {"elephant_ppmt"}),
        ("elephant_ppmt/estimators", {"neo", "quantities", "pynwb", "elephant_ppmt_adapters"}),
    ],
)
def test_data_flows_one_way(folder, banned):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    assert "numpy" in imported
    assert not imported & banned


def test_heavy_packages_are_imported_only_when_used():
    code = "import sys, elephant_ppmt; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pynwb", "matplotlib", "distributed", "nixio"} & set(loaded)
