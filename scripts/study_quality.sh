#!/usr/bin/env bash
# The paper's data quality study: seven agents on noisy and stitch data.
exec "$(dirname "${BASH_SOURCE[0]}")/study.sh" quality "$@"
