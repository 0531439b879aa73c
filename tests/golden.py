"""A seed is stored data: the same key must give the same values in every release.

`python -m tests.golden` adds values for new code paths. It never changes old ones.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxsim import compose, markov, methods, montecarlo, random, stats
from tests.catalogue import ENTRIES
from tests.edges import numpyro_cases
from tests.joint import JOINT
from tests.optional import optional
from tests.stats.catalogue import FAMILIES
from tests.stats.laws import COMBINED, HEADS

numpyro = optional("jaxsim.numpyro")

STORED = Path(__file__).with_name("golden.json")
#: Enough elements that some of them are retried. The last ones are stored, and a sum of all.
COUNT, KEPT = 48, 6


def _path(key, drift=0.1):
    return jnp.exp(0.2 * (drift + random.normal(key, 6)).cumsum()).mean()


def _continuous(key):
    a, b, c = random.split(key, 3)
    return jnp.stack([random.uniform(a), random.exponential(b), random.gamma(c, 2.5)])


def _counts(key):
    a, b, c, d, e = random.split(key, 5)
    counts = random.poisson(a, jnp.array([3.0, 900.0])), random.binomial(b, 40, 0.3, 1, int)
    choices = random.categorical(c, jnp.arange(4.0), shape=1), random.randint(d, 1, 0, 10)
    return jnp.concatenate([*counts, *choices, random.geometric(e, 0.2, 1)])


def _normal_cdf(dim):
    law = stats.multivariate_normal(np.zeros(dim), 0.5 + np.diag(np.arange(1.0, dim + 1)))
    return law.cdf(np.linspace(0.3, 1.5, dim), lower_limit=np.full(dim, -2.0))


#: Code paths that no entry of the catalogue takes.
OTHERS = {
    "bits, two streams": lambda key: jnp.stack(random.bits(key, 3, num_streams=2)),
    "rbg key": lambda _: random.uniform(jax.random.key(7, impl="rbg"), COUNT),
    "complex normal": lambda key: random.normal(key, COUNT, complex).imag,
    "permutation": lambda key: random.permutation(key, COUNT),
    "independent permutation": lambda key: random.permutation(
        key, np.arange(12).reshape(3, 4), 1, True
    ),
    "uniform choice": lambda key: random.choice(key, 1000, COUNT),
    "distinct choice": lambda key: random.choice(key, 50, KEPT, False, np.arange(50)),
    "central truncated normal": lambda key: random.truncated_normal(key, -2, 1.5, COUNT),
    "normal vector by sqrtm": lambda key: random.multivariate_normal(
        key, [1.0, 9.0], [[2.0, 1.0], [1.0, 3.0]], KEPT, method="sqrtm"
    ),
    "orthogonal by LAPACK": lambda key: random.orthogonal(key, 6, m=5),
    "beta without a boost": lambda key: random.beta(key, 2.5, 3.5, COUNT),
    "gamma with a boost": lambda key: random.gamma(key, 0.4, COUNT),
    "poisson near the switch": lambda key: random.poisson(key, 10.5, COUNT),
    "narrow table": lambda key: random.poisson(key, 120.0, COUNT, np.int8, method="table"),
    "wide guide table": lambda key: methods.guide_table(np.arange(70_000)).sample(key, COUNT),
    "maximum without isf": lambda key: compose.maximum(key, jnp.sqrt, 10, COUNT),
    "geometric in blocks": lambda key: random.geometric(key, 1e-5, COUNT),
    "wide alias table": lambda key: methods.alias_table(np.arange(70_000)).sample(key, COUNT),
    "chain from a uniform state": lambda key: markov.bernoulli_laplace(9).simulate(key, 5, 8),
    "numpyro NegativeBinomial2": lambda key: numpyro.NegativeBinomial2(9.0, 2.0).sample(key, (9,)),
    "numpyro Binomial": lambda key: numpyro.Binomial(50, logits=1.0).sample(key, (COUNT,)),
    "integrate": lambda key: montecarlo.integrate(key, jnp.sin, 0, 1, 300_000).value,
    "antithetic": lambda key: montecarlo.integrate(key, jnp.sin, 0, 1, 100, antithetic=True).value,
    **{
        f"integrate {method}": lambda key, method=method: (
            montecarlo.integrate(key, jnp.exp, -np.inf, 1, 200, method=method).value
        )
        for method in ("sobol", "latin_hypercube")
    },
    "expectation": lambda key: montecarlo.expectation(key, jnp.abs, random.normal, 100).value,
    "expectation sobol": lambda key: (
        montecarlo.expectation(key, jnp.sin, stats.expon(), 256, method="sobol").value
    ),
    "first of tied tokens": lambda key: random.categorical(
        key, jnp.zeros(9), shape=COUNT, top_k=3, ties="first"
    ),
    "stats.truncate": lambda key: stats.truncate(stats.expon(), 200, 203).sample(key, COUNT),
    "stats.mixture": lambda key: stats.mixture([1, 2], [stats.expon(), stats.uniform(5)]).sample(
        key, COUNT
    ),
    "stats.order_statistic": lambda key: stats.order_statistic(stats.expon(), 2, 5).sample(
        key, COUNT
    ),
    "mean": lambda key: montecarlo.mean(key, lambda key: random.poisson(key, 3.0), 100).value,
    "gradient": lambda key: montecarlo.gradient(key, random.gamma, 2.0, 100).value,
    "quantile": lambda key: montecarlo.quantile(key, stats.expon(), [0.1, 0.7], 500).value,
    "shortfall": lambda key: montecarlo.shortfall(key, stats.expon(), 0.7, 500).value,
    "replicate": lambda key: montecarlo.replicate(key, random.uniform, KEPT, start=5),
    "mean to a tolerance": lambda key: (
        montecarlo.mean(key, _path, 10**6, rtol=3e-3, start=50).value
    ),
    "gradient across a jump": lambda key: (
        montecarlo.gradient(key, lambda key, t: t + random.normal(key) > 1, 0.5, 300).value
    ),
    "quantile of runs": lambda key: montecarlo.quantile(key, _path, 0.7, 500).value,
    **{
        f"sobol: {name}": lambda key, simulate=simulate: (
            montecarlo.mean(key, simulate, 512, method="sobol").value
        )
        for name, simulate in {"path": _path, "continuous": _continuous, "counts": _counts}.items()
    },
    "sobol: gradient": lambda key: montecarlo.gradient(key, _path, 0.1, 256, method="sobol").value,
    "sobol: quantile": lambda key: montecarlo.quantile(key, _path, 0.7, 512, method="sobol").value,
    "sobol: expectation of a vector": lambda key: (
        montecarlo.expectation(key, jnp.exp, HEADS["normal vector"](), 256, method="sobol").value
    ),
    "probability": lambda key: montecarlo.probability(key, _path, 4.0, 1 << 17).value,
    "normal CDF in two dimensions": lambda _: _normal_cdf(2),
    "normal CDF by Genz's method": lambda _: _normal_cdf(5),
}


CASES = {e.name: lambda key, e=e: e.draw(key, (COUNT,), *e.parameters) for e in ENTRIES} | OTHERS
CASES |= {name: lambda key, draw=draw: draw(key, COUNT) for name, draw in JOINT.items()}
CASES |= {
    f"stats.{name}": lambda key, name=name, own=sets[0]: getattr(stats, name)(*own, loc=3).sample(
        key, COUNT
    )
    for name, sets in FAMILIES.items()
}
CASES |= {
    f"law: {name}": lambda key, make=make: make().sample(key, (COUNT // 2, 2))
    for name, make in (COMBINED | HEADS).items()
}
for name, given, _ in numpyro_cases.CASES:
    keywords = ", ".join(given) if isinstance(given, dict) else ""
    CASES[f"numpyro {name}({keywords})"] = lambda key, case=(name, given): numpyro_cases.make(
        numpyro, *case
    ).sample(key, (KEPT,))

#: XLA's exp and log differ by a unit in the last place between versions. These cases magnify that:
#: one searches a log tail near -70, and the other adds -15 to a number near 16.
MAGNIFIED = {"law: truncated by a search": 70 / 8, "law: truncated normal": 16 / 8}


def label(name):
    return f"{name}, x64" if jax.config.jax_enable_x64 else name


def record(name):
    x = np.asarray(CASES[name](jax.random.key(2026))).ravel()
    total = abs(x).sum(dtype=float).item() if x.dtype.kind == "f" else sum(x.tolist())
    return [str(x.dtype), total, *x[-KEPT:].tolist()]


def assert_golden(name):
    kind, *actual = record(name)
    stored_kind, *stored = json.loads(STORED.read_text())[label(name)]
    assert kind == stored_kind
    if kind.startswith("float"):
        eps = np.finfo(kind).eps * MAGNIFIED.get(name, 1)
        np.testing.assert_allclose(actual, stored, rtol=8 * eps, atol=4 * eps)
    else:
        assert actual == stored


if __name__ == "__main__":
    values = json.loads(STORED.read_text()) if STORED.exists() else {}
    for name in CASES:
        for wide in (False, True):
            with jax.enable_x64(wide):
                if label(name) not in values:
                    values[label(name)] = record(name)
        jax.clear_caches()
    rows = (f"{json.dumps(name)}: {json.dumps(row)}" for name, row in values.items())
    STORED.write_text("{\n" + ",\n".join(rows) + "\n}\n")
