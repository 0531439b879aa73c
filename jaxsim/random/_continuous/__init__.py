"""Continuous laws, a file each."""
