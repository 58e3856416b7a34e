#!/usr/bin/env bash
# The paper's sensitivity study: QAM-EDIT with one change at a time.
exec "$(dirname "${BASH_SOURCE[0]}")/study.sh" sensitivity "$@"
