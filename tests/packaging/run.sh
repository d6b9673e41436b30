#!/usr/bin/env bash
# Installs the last commit as a wheel, as an sdist and from a git URL, each in a clean environment
# outside the checkout, and runs the main job there. SDIST_PYTHON and GIT_PYTHON try other versions.
set -euo pipefail
root="$(cd "$(dirname "$0")/../.." && pwd)"
python="${PYTHON:-python3}"
work="$(mktemp -d)"
trap 'rm -rf "$work"' EXIT
cd "$work"

try() {
  local name="$1" interpreter="$2"
  shift 2
  echo "== $name"
  "$interpreter" -m venv "$name"
  "$name/bin/python" -m pip install --quiet "$@"
  "$name/bin/python" -I "$root/tests/packaging/main_job.py"
}

git clone --quiet "$root" source
"$python" -m venv tools
tools/bin/python -m pip install --quiet build mypy
tools/bin/python -m build --outdir "$root/build/dist" source >build.log 2>&1 || { cat build.log; exit 1; }
wheel="$(ls -t "$root"/build/dist/*.whl | head -1)"
sdist="$(ls -t "$root"/build/dist/*.tar.gz | head -1)"

try wheel "$python" "$wheel"
tools/bin/mypy --strict --python-executable wheel/bin/python -c "import kalmanac as km
kf: km.KalmanFilter = km.KalmanFilter(km.LinearModel(F=1, H=1, Q=1, R=1, P0=1))"

# Each declared lower bound, as a pin.
oldest="$("$python" -c "import tomllib
project = tomllib.load(open('source/pyproject.toml', 'rb'))['project']
print(*(needed.replace('>=', '==') for needed in project['dependencies']))")"
try oldest "$python" "$wheel" $oldest

try sdist "${SDIST_PYTHON:-$python}" "$sdist"
try git "${GIT_PYTHON:-$python}" "git+file://$root"
