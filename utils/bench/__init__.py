"""The benchmarks. Each runs in a new process, so that none inherits another's compiled code or memory."""
