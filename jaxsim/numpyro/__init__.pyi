# The module fills its namespace as it loads, which an editor cannot follow. Each of its classes is
# NumPyro's, or a subclass with the same interface.
from numpyro.distributions import *  # noqa: F403
