"""Samplers whose whole result is one joint draw, and which so take no `shape`."""

from functools import partial

import numpy as np

from jaxsim import methods, qmc, random

WEIGHTS = np.linspace(0, 1, 37, dtype="f") ** 3
METHODS = ["systematic", "stratified", "residual", "multinomial"]

#: draw(key, n, **keywords), whose first axis has length n.
JOINT = {
    "random.permutation": random.permutation,
    "random.choice distinct": lambda key, n, **kw: random.choice(key, 50 * n, (n,), False, **kw),
    "random.choice sparse": lambda key, n, **kw: random.choice(
        key, 2 * n, (n,), False, method="sparse", **kw
    ),
    **{
        f"methods.resample {method}": lambda key, n, method=method, **kw: methods.resample(
            key, WEIGHTS, n, method=method, **kw
        )
        for method in METHODS
    },
    "qmc.sobol": partial(qmc.sobol, dim=3, start=5),
    "qmc.latin_hypercube": partial(qmc.latin_hypercube, dim=3),
}
