#!/usr/bin/env bash
# Install a wheel, and the git repository, each in a new environment with no compiler, and use
# them from outside the checkout.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$checkout/.venv/bin/python" -m build --wheel --outdir dist "$checkout" >build.log 2>&1 ||
  { cat build.log; exit 1; }
for source in "$(echo dist/*.whl)[plot]" "git+file://$checkout"; do
  "$checkout/.venv/bin/python" -m venv --clear environment
  CC=false CXX=false environment/bin/pip install --quiet "$source"
  environment/bin/python - <<'PYTHON'
import numpy as np
import pandas as pd

import femspde as fs

points = np.random.default_rng(0).random((200, 2))
values = np.sin(6 * points[:, 0]) + np.random.default_rng(1).normal(0, 0.1, 200)
mean = fs.krige(points, values, [[0.25, 0.5]])["mean"].item()
assert abs(mean - 1) < 0.15, mean
assert fs.backend() == "cholmod"
pd.DataFrame(points, columns=["lon", "lat"]).assign(z=values).to_csv("stations.csv", index=False)
PYTHON
  environment/bin/femspde doctor | tee doctor.log
  grep -q 'CHOLMOD, by cvxopt .* with METIS' doctor.log || [ "$(uname -m)" != x86_64 ]
  # The advice for a missing extra names the source that was installed.
  grep -Eq '^geo .*(\.whl\[geo\]|femspde\[geo\] @ git\+file:)' doctor.log
  if [[ $source == *plot* ]]; then
    environment/bin/femspde krige stations.csv --value z --plot map.png
    test -s map.png
  fi
  echo "${source##*/} installs and kriges by CHOLMOD"
done
