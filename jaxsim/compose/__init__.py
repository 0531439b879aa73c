"""New samplers out of samplers. A sampler is any callable used as `sampler(key, shape=shape)`."""

from .._stored import publish as _publish
from ._convolution import convolution
from ._mixture import mixture
from ._order import maximum, minimum, order_statistic
from ._truncated import truncated

__all__ = ["convolution", "maximum", "minimum", "mixture", "order_statistic", "truncated"]
_publish(globals())
