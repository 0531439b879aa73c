"""Discrete laws, a file each."""
