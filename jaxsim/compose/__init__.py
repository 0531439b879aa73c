"""Sums of draws, and draws that are composed from plain functions.

A sampler is a function that can be called as `sampler(key, shape=shape)`. To mix, truncate or take
the k-th of n from distributions, use `stats.mixture`, `stats.truncate` and `stats.order_statistic`,
whose results also have densities and quantiles.
"""

from .._stored import publish as _publish
from ._convolution import convolution
from ._mixture import mixture
from ._order import maximum, minimum, order_statistic
from ._truncated import truncated

__all__ = ["convolution", "maximum", "minimum", "mixture", "order_statistic", "truncated"]
_publish(globals())
