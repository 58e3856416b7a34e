#!/usr/bin/env bash
# Sets up .venv, generates data, and trains QAM offline and then online. Flags go to main.py.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/venv.sh"
exec "$root/.venv/bin/python" "$root/main.py" --preset=quickstart "$@"
