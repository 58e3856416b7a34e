#!/usr/bin/env bash
# The paper's tuning: each agent's grid, on two tasks of each domain.
exec "$(dirname "${BASH_SOURCE[0]}")/study.sh" tuning "$@"
