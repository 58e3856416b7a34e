#!/usr/bin/env bash
# Makes .venv from the pinned requirements. Quick if it is current.
# JAX's CUDA build is added where there is an NVIDIA GPU, or with --cuda, as on a login node. Once there, it stays.
# B200 and GB200 cards need the CUDA 13 build, which is chosen where one is seen, or with --cuda13.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv
requirements=$root/requirements.txt

installed=$(cat "$venv/installed" 2>/dev/null || true)
gpus=$(nvidia-smi -L 2>/dev/null | grep '^GPU' || true)
build=
if [ "${1-}" = --cuda13 ] || [[ $installed == *cuda13* ]] || grep -qwE 'G?B[123]00' <<<"$gpus"; then
  build=cuda13
elif [ "${1-}" = --cuda ] || [[ $installed == *cuda* ]] || [ -n "$gpus" ]; then
  build=cuda12
fi
cuda=${build:+"jax[$build]==$(sed -n 's/^jax==//p' "$requirements")"}
wanted="$(cksum <"$requirements") $cuda"
if [ "$installed" = "$wanted" ] && [ -x "$venv/bin/python" ]; then
  exit 0
fi

# The MuJoCo that has OGBench's physics has no build for a later Python.
is_supported() { "$1" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))' 2>/dev/null; }
if ! is_supported "$venv/bin/python" || [ ! -x "$venv/bin/pip" ]; then
  candidates=(python3.12 python3.11 python3.13 python3 python)
  [ -z "${PYTHON-}" ] || candidates=("$PYTHON")
  python=
  for candidate in "${candidates[@]}"; do
    if is_supported "$candidate"; then
      python=$candidate
      break
    fi
  done
  if [ -z "$python" ]; then
    echo "QAM needs Python 3.11, 3.12 or 3.13, and found none in: ${candidates[*]}." >&2
    echo "Install one, or name it: PYTHON=/path/to/python" >&2
    exit 2
  fi
  if "$venv/bin/python" -c '' 2>/dev/null && ! is_supported "$venv/bin/python"; then
    rm -r "$venv" # left by an install that failed on that Python
  fi
  "$python" -m venv "$venv"
fi

pip() { "$venv/bin/python" -m pip --quiet --disable-pip-version-check "$@"; }
echo "Installing the requirements${cuda:+ and the CUDA build of JAX} into .venv, which takes a few minutes the first time." >&2
# MuJoCo 4 keeps its files in other packages, which pip would leave mixed in with those of the pinned version.
if pip show mujoco-core >/dev/null 2>&1; then
  pip uninstall --yes mujoco mujoco-core mujoco-studio mujoco-studio-wasm
fi
pip install --no-deps -r "$requirements" # the list is complete, but for labmaze on 3.13
if [ "$build" = cuda13 ] && [[ $installed == *cuda12* ]]; then
  pip uninstall --yes jax-cuda12-plugin jax-cuda12-pjrt # Otherwise JAX could still load the old plugin.
fi
if [ -n "$cuda" ]; then
  pip install --no-warn-conflicts --constraint "$requirements" "$cuda"
fi
echo "$wanted" >"$venv/installed"
