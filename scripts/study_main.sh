#!/usr/bin/env bash
# The paper's main study: 17 agents, 50 tasks, 12 seeds.
exec "$(dirname "${BASH_SOURCE[0]}")/study.sh" main "$@"
