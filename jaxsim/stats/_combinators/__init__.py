"""Distributions made of distributions. They know their parts by the protocol alone."""
