#!/usr/bin/env bash
# Install the system libraries that are missing, then .venv with the given extras.
# Tests and benchmarks also get scikit-sparse, which is compiled against SuiteSparse.
# Usage: scripts/setup.sh demo
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:?name the extras to install, such as demo or dev}
python=${PYTHON:-python3}
[ "$extras" = demo ] && compiled= || compiled=cholmod,

"$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
  { echo "femspde needs Python 3.11 or later. Name one with PYTHON=python3.11." >&2; exit 1; }

install_with_apt() {
  local wanted=(libgomp1 libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1)
  local missing=() as_root=()
  "$python" -c 'import ensurepip' 2>/dev/null || wanted+=(python3-venv)
  if [ -n "$compiled" ]; then
    wanted+=(g++ libsuitesparse-dev libopenblas0-pthread)
    [ -e "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
      wanted+=(python3-dev)
  fi
  for package in "${wanted[@]}"; do
    [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
      missing+=("$package")
  done
  [ ${#missing[@]} -gt 0 ] || return 0
  if [ "$(id -u)" -ne 0 ]; then
    if command -v sudo >/dev/null && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
      as_root=(sudo)
    else
      echo "Ask an administrator for: apt-get install ${missing[*]}" >&2
      return 0
    fi
  fi
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
}

if command -v apt-get >/dev/null; then
  install_with_apt
elif [ -n "$compiled" ] && command -v brew >/dev/null; then
  brew list suite-sparse >/dev/null 2>&1 || brew install suite-sparse
  SUITESPARSE_INCLUDE_DIR="$(brew --prefix suite-sparse)/include/suitesparse"
  SUITESPARSE_LIBRARY_DIR="$(brew --prefix suite-sparse)/lib"
  export SUITESPARSE_INCLUDE_DIR SUITESPARSE_LIBRARY_DIR
fi

[ -x .venv/bin/pip ] || "$python" -m venv .venv
stamp=".venv/installed-$extras"
[ "$stamp" -nt pyproject.toml ] && exit 0
if .venv/bin/pip install --quiet --editable ".[$compiled$extras]"; then
  touch "$stamp"
elif [ -z "$compiled" ]; then
  exit 1
else
  echo "scikit-sparse may not have built, for want of SuiteSparse. Going on with cvxopt." >&2
  .venv/bin/pip install --quiet --editable ".[$extras]"
fi
