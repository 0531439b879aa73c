"""One of each kind of object that users pickle, and what each is asked once it is loaded.

`format1.pickle` to `format5.pickle` hold these objects and their answers as releases 0.1.0 to 0.5.0
wrote them, each with the kinds of object that it had. None is ever written again. A later format
gets a file of its own, from `python -m tests.project.stored.objects`.
"""

import pickle
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import sparse, stats

import jaxsim
from jaxsim import diagnostics, markov, methods, montecarlo, random
from tests.optional import optional
from tests.stats.catalogue import FAMILIES
from tests.stats.laws import COMBINED, HEADS

numpyro = optional("jaxsim.numpyro")

WEIGHTS = [2, 0, 3, 1, 0.5]
MATRIX = np.array([[0.9, 0.1, 0], [0.2, 0.3, 0.5], [0.4, 0, 0.6]])


def build(key):
    return {
        "alias": methods.alias_table(WEIGHTS),
        "alias with values": methods.alias_table(WEIGHTS, np.arange(10.0).reshape(5, 2)),
        "guide": methods.guide_table(WEIGHTS, [5, 4, 3, 2, 1]),
        **{s: methods.search_table(WEIGHTS, search=s) for s in ("binary", "linear", "reordered")},
        "density": methods.invert_pdf(stats.norm()),
        "density with a gap": methods.invert_pdf(lambda x: 1.0 * (abs(x) > 1), -2, 3),
        "dense chain": markov.chain(MATRIX, values=[1.5, 2.5, 3.5]),
        "sparse chain": markov.chain(sparse.csr_array(MATRIX)),
        "named chain": markov.ehrenfest(6),
        "estimate": montecarlo.integrate(key, jnp.sin, 0, 1, 1000),
        "classes": markov.chain(MATRIX).classes(),
        "rejection": methods.rejection_box(key, jnp.sin, 0.0, 3.0, 1.0, 5),
        "fit": diagnostics.goodness_of_fit([0, 1] * 50, [0.5, 0.5]),
        "quantile": methods.invert_cdf(ndtr),
        "sampler": partial(random.gumbel, dtype=np.float32),
        "numpyro normal": numpyro.Normal(1.0, 2.0),
        "numpyro truncated": numpyro.TruncatedNormal(low=-3.0),
        "numpyro categorical": numpyro.Categorical(logits=jnp.zeros(3)),
        **{f"law {x}": getattr(jaxsim.stats, x)(*sets[0], loc=3) for x, sets in FAMILIES.items()},
        **{f"law {name}": make() for name, make in COMBINED.items()},
        **{f"head {name}": make() for name, make in HEADS.items()},
        "proportion": montecarlo.expectation(key, lambda x: x > 2, random.normal, 1000),
        "part of a mean": montecarlo.mean(key, random.normal, 1000, start=500),
        "pooled": montecarlo.pool(
            [montecarlo.mean(key, random.normal, 9, start=i) for i in (0, 9)]
        ),
        "by Sobol points": montecarlo.mean(key, random.exponential, 256, method="sobol"),
        "rare event": montecarlo.probability(key, random.normal, 3.5, 1 << 14),
        "gradient": montecarlo.gradient(key, random.poisson, jnp.array([1.0, 3.0]), 100)[1, 1],
    }


def answers(name, x, key):
    if isinstance(x, markov.Chain):
        found = x.simulate(key, 9, 4), x.stationary(), x.matrix, x.log_prob([0, 1, 2])
    elif isinstance(x, montecarlo.Estimate):
        found = x.interval(), x.ess, x.n
    elif name.startswith("law"):
        found = x.sample(key, (24, 2)), x.support()
    elif name.startswith("head"):
        found = x.sample_and_log_prob(key, (6, 2))
    elif name.startswith("frozen"):
        found = x.cdf(3.5), x.isf(0.2)
    elif isinstance(x, methods.QuantileTable):
        found = x.sample(key, 20), x.quantile(0.3), x.u_error
    elif hasattr(x, "sample"):
        found = x.sample(key, (20,)), getattr(x, "probabilities", 0)
    elif callable(x):
        found = x(0.3) if name == "quantile" else x(key, (20,))
    else:
        found = [field for field in x if not isinstance(field, str)]
    return [np.asarray(leaf) for leaf in jax.tree.leaves(found)]


if __name__ == "__main__":
    key = jax.random.key(7)
    stored = {name: (pickle.dumps(x), answers(name, x, key)) for name, x in build(key).items()}
    with open(sys.argv[1], "xb") as file:
        pickle.dump(stored, file)
