"""Draws from your own quantile function, CDF, density or weights."""

from .._stored import publish as _publish
from ._alias import AliasTable, alias_table
from ._bound import log_bound
from ._inversion import inverse_transform, invert_cdf
from ._pmf import search_pmf
from ._quantile_table import QuantileTable
from ._rejection import Rejection, rejection, rejection_box, rejection_region
from ._resample import resample
from ._search import InversionTable, guide_table, search_table
from ._tabulate import invert_pdf

__all__ = [
    "AliasTable",
    "InversionTable",
    "QuantileTable",
    "Rejection",
    "alias_table",
    "guide_table",
    "inverse_transform",
    "invert_cdf",
    "invert_pdf",
    "log_bound",
    "rejection",
    "rejection_box",
    "rejection_region",
    "resample",
    "search_pmf",
    "search_table",
]
_publish(globals())
