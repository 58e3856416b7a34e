"""This package finds, downloads, generates and reads datasets."""
