#!/bin/bash
# Installs the bundled wheel in an environment of its own, with the pinned Python and packages.
# With arguments, adds those packages to that environment.
set -euo pipefail
source ~/rayshard-cluster/bundle/env.sh
cd "$CLUSTER_HOME"
chmod 700 .
export PIP_DISABLE_PIP_VERSION_CHECK=1

install() {
  "${PYTHON:-tools/bin/python}" -m pip --python venv/bin/python install --quiet \
    --constraint bundle/constraints.txt "$@"
}

# Ray needs one Python on all machines, down to the patch. uv uses the pinned one if this machine has
# it, and otherwise downloads it. It has no build of some patches, such as Debian 12's 3.11.2: all
# then take its own newest of that series, which is the same for as long as uv's version is.
from_the_registry() {
  python3 -m venv tools
  tools/bin/python -m pip install --quiet 'pip>=22.3' uv==0.13.15
  export UV_PYTHON_INSTALL_DIR=$PWD/python UV_NO_CACHE=1
  builds=$(tools/bin/uv python list --only-downloads "cpython@$PYTHON_VERSION")
  if [ -n "$builds" ]; then
    tools/bin/uv venv --python "$PYTHON_VERSION" venv
  else
    tools/bin/uv venv --managed-python --python "${PYTHON_VERSION%.*}" venv
  fi
  install "bundle/$WHEEL$EXTRAS"
}

# The dependencies come from $PYTHON's environment, which is only read.
offline() {
  found=$("$PYTHON" -c 'import platform; print(platform.python_version())')
  if [ "$found" != "$PYTHON_VERSION" ]; then
    echo "$PYTHON on $HOSTNAME is Python $found, but Ray needs the head's, $PYTHON_VERSION." >&2
    exit 1
  fi
  "$PYTHON" -m venv --without-pip venv
  "$PYTHON" -c 'import site; print(*site.getsitepackages(), sep="\n")' \
    >"venv/lib/python${found%.*}/site-packages/dependencies.pth"
  install --no-index --no-deps --ignore-installed "bundle/$WHEEL"
  # This one installs nothing. It fails on a dependency that is missing or not the pinned one.
  install --no-index "bundle/$WHEEL"
  # Ray starts its workers with the Python that started it, and only ours has the wheel.
  printf '#!/bin/sh\nexec "%s" -m ray.scripts.scripts "$@"\n' "$PWD/venv/bin/python" >venv/bin/ray
  chmod +x venv/bin/ray
}

if [ $# -gt 0 ]; then
  # Resolved as one, or the newest boto3 would bring a botocore that s3fs cannot use.
  install "bundle/$WHEEL$EXTRAS" "$@"
  exit
fi
rm -rf venv
if [ -n "$PYTHON" ]; then offline; else from_the_registry; fi

# `ray down` and `ray attach` look for `ray` in a login shell.
hook='PATH=$PATH:~/rayshard-cluster/venv/bin # rayshard-cluster'
grep -qsxF "$hook" ~/.bashrc || printf '\n%s\n' "$hook" >>~/.bashrc
