import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import femspde


@pytest.fixture
def python(tmp_path):
    """Run a script in a new interpreter, which must succeed."""

    def run(script, **variables):
        path = tmp_path / "script.py"
        path.write_text(textwrap.dedent(script))
        env = {**os.environ, "PYTHONPATH": str(Path(femspde.__file__).parents[1]), **variables}
        result = subprocess.run(
            [sys.executable, path], env=env, capture_output=True, text=True, timeout=120
        )
        assert result.returncode == 0, result.stderr
        return result

    return run
