#!/usr/bin/env bash
# Makes .venv from the pinned requirements, with JAX's CUDA build where there is an NVIDIA GPU. Quick if it is current.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

extra=()
if nvidia-smi -L 2>/dev/null | grep '^GPU' >/dev/null; then
  extra=("jax[cuda12]==$(sed -n 's/^jax==//p' "$root/requirements.txt")")
fi
wanted="$(cksum <"$root/requirements.txt") ${extra[*]-}"
if [ "$(cat "$venv/installed" 2>/dev/null)" = "$wanted" ] && [ -x "$venv/bin/python" ]; then
  exit 0
fi

if [ ! -x "$venv/bin/python" ] || [ ! -x "$venv/bin/pip" ]; then
  python=
  for candidate in ${PYTHON:+"$PYTHON"} python3.12 python3.11 python3 python; do
    if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      python=$candidate
      break
    fi
  done
  if [ -z "$python" ]; then
    echo "QAM needs Python 3.11 or later. Install it, or name it: PYTHON=/path/to/python" >&2
    exit 2
  fi
  "$python" -m venv "$venv"
fi
echo "Installing the requirements into .venv, which takes a few minutes the first time." >&2
"$venv/bin/python" -m pip install --quiet --disable-pip-version-check -r "$root/requirements.txt" ${extra[@]+"${extra[@]}"}
echo "$wanted" >"$venv/installed"
