"""Picking and ordering items."""
