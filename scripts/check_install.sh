#!/usr/bin/env bash
# Install a wheel, and the git repository, each in a new environment without CHOLMOD, and use them
# from outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$checkout/.venv/bin/python" -m build --wheel --outdir dist "$checkout" >build.log 2>&1 ||
  { cat build.log; exit 1; }
for source in "$(echo dist/*.whl)[plot]" "git+file://$checkout"; do
  "$checkout/.venv/bin/python" -m venv --clear environment
  environment/bin/pip install --quiet "$source"
  environment/bin/python - <<'PYTHON'
import numpy as np
import pandas as pd

import femspde as fs

points = np.random.default_rng(0).random((200, 2))
values = np.sin(6 * points[:, 0]) + np.random.default_rng(1).normal(0, 0.1, 200)
mean = fs.krige(points, values, [[0.25, 0.5]])["mean"].item()
assert fs.backend() == "superlu" and abs(mean - 1) < 0.15, mean
pd.DataFrame(points, columns=["lon", "lat"]).assign(z=values).to_csv("stations.csv", index=False)
PYTHON
  if [[ $source == *plot* ]]; then
    environment/bin/femspde krige stations.csv --value z --plot map.png
    test -s map.png
  fi
  echo "${source##*/} installs and kriges"
done
