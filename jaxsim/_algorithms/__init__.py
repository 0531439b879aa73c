"""Kernels, from a stream to variates, that several namespaces use."""
