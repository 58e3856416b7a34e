"""Tools for dealing with the machine and its user: files, processes, locks, text and errors."""
