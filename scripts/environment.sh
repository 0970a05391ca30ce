# Sourced by demo and test. `ensure_venv EXTRAS` makes .venv, and installs when pyproject.toml changed.
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv

find_python() {
  for candidate in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "rayshard needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
  return 1
}

ensure_venv() {
  stamp=$venv/installed$1
  wanted="$root $(cksum <"$root/pyproject.toml")"
  [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && return
  if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
    python=$(find_python)
    "$python" -m venv "$venv" >&2
    # The pip that comes with Python 3.11 takes twice as long over Ray's dependencies.
    "$venv/bin/python" -m pip install --quiet "pip>=25" >&2
  fi
  echo "Installing rayshard into $venv" >&2
  "$venv/bin/python" -m pip install --quiet --no-compile --editable "$root$1" >&2
  # pip would use one core. Some packages hold files that are not meant to compile.
  "$venv/bin/python" -m compileall -qq -j 0 -x '/tests/' "$venv/lib" || true
  echo "$wanted" >"$stamp"
}
