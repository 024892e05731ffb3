import json
from types import SimpleNamespace

import pytest

from kssreg._cli.main import main


@pytest.fixture
def run(tmp_path, capsys):
    """Runs the command with --out, and gives its exit code, its two streams and results.json."""

    def run(*words):
        out = tmp_path / "out"
        figures = [] if "--figures" in words else ["--figures", "none"]
        code = main([*map(str, words), "--out", str(out), *figures])
        printed, index = capsys.readouterr(), out / "results.json"
        results = json.loads(index.read_text("utf-8")) if index.exists() else None
        return SimpleNamespace(
            code=code, out=printed.out, err=printed.err, results=results, folder=out
        )

    return run
