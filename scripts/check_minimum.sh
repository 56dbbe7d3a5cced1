#!/usr/bin/env bash
# Install exactly the minimum versions that pyproject.toml declares, in a new environment, and try
# each library once.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH

"${PYTHON:-python3}" -m venv environment
environment/bin/python - "$checkout/pyproject.toml" >minimum.txt <<'PYTHON'
import re
import sys
import tomllib

with open(sys.argv[1], "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
wanted = re.search(r"\[(.*)\]", extras["all"][0])[1].split(",")
for line in project["dependencies"] + [line for name in wanted for line in extras[name]]:
    requirement, semicolon, marker = line.partition(";")
    print(requirement.replace(">=", "==") + semicolon + marker)
PYTHON
environment/bin/pip install --quiet --no-compile --prefer-binary -r minimum.txt "$checkout"
environment/bin/python "$checkout/scripts/try_libraries.py"
echo "The minimum versions work"
