"""Every family of `stats`, with parameters at which all its formulas are checked.

A new family joins every test by one entry. Its first parameters are those of its golden values.
"""

import numpy as np

#: name: several sets of shape parameters, which one compiled call serves together.
FAMILIES = {
    "bernoulli": [(0.3,), (0.97,)],
    "beta": [(0.4, 6.0), (2.5, 3.5), (40.0, 70.0)],
    "binom": [(20, 0.3), (3, 0.9), (400, 0.55)],
    "cauchy": [()],
    "chi2": [(0.7,), (5.0,), (90.0,)],
    "expon": [()],
    "f": [(3.0, 9.0), (0.8, 1.5), (30.0, 3.0)],
    "gamma": [(2.5,), (0.3,), (60.0,)],
    "genextreme": [(-0.2,), (0.0,), (0.05,), (0.4,)],
    "gennorm": [(1.3,), (0.6,), (8.0,)],
    "genpareto": [(0.3,), (0.0,), (1e-6,), (-0.4,)],
    "geom": [(0.3,), (0.02,)],
    "gumbel_r": [()],
    "halfcauchy": [()],
    "halfnorm": [()],
    "invgamma": [(5.0,), (0.7,), (1.5,)],
    "invgauss": [(0.7,), (0.05,), (30.0,)],
    "laplace": [()],
    "logistic": [()],
    "lognorm": [(0.6,), (1.5,)],
    "loguniform": [(0.5, 40.0), (0.25, 1e6), (2.0, 2.5)],
    "maxwell": [()],
    "nbinom": [(2.5, 0.2), (40.0, 0.7)],
    "norm": [()],
    "pareto": [(4.5,), (0.5,), (1.5,)],
    "poisson": [(4.5,), (0.2,), (300.0,)],
    "powerlaw": [(2.5,), (0.4,)],
    "randint": [(2, 11), (-5, 3)],
    "rayleigh": [()],
    "t": [(3.0,), (0.5,), (1.5,), (50.0,)],
    "triang": [(0.3,), (0.9,)],
    "truncnorm": [(-0.5, 2.0), (3.0, np.inf), (-9.0, -8.5)],
    "uniform": [()],
    "weibull_min": [(1.7,), (0.6,), (20.0,)],
}
