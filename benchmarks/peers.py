"""How each library is called. A peer that is not installed raises ImportError when it is built."""

import inspect

import jax
import numpy as np

from .timing import Program


def values(parameters, size, dtype):
    """Parameters may be numbers, arrays, or functions of a generator and the size."""
    rng = np.random.default_rng(0)
    arrays = (np.asarray(p(rng, size) if callable(p) else p) for p in parameters)
    return [x.astype(dtype) if x.dtype.kind == "f" else x for x in arrays]


def in_jax(module, name, parameters, *, impl=None, width=1, **options):
    """module.name(key, *parameters, shape=...), for draws of `width` values each."""

    def build(size, dtype):
        sampler = getattr(module, name, None)
        if sampler is None or not set(options) <= set(inspect.signature(sampler).parameters):
            raise NotImplementedError

        def draw(key, *parameters):
            return sampler(key, *parameters, shape=(size // width,), **options)

        return Program(draw, jax.random.key(0, impl=impl), *values(parameters, size, dtype))

    return build


def in_numpy(name, parameters, *, width=1):
    def build(size, dtype):
        method = getattr(np.random.default_rng(0), name)
        typed = name in (
            "random",
            "standard_normal",
            "standard_exponential",
            "standard_gamma",
        )
        given = [x if x.ndim else x.item() for x in values(parameters, size, "float64")]
        return lambda: method(*given, size=size // width, **({"dtype": dtype} if typed else {}))

    return build


def in_tfp(make, parameters):
    """make(distributions, *parameters) is a distribution of TensorFlow Probability on JAX."""

    def build(size, dtype):
        try:
            from tensorflow_probability.substrates.jax import distributions
        except AttributeError as error:  # Its releases trail JAX's.
            raise ImportError from error

        def draw(key, *parameters):
            return make(distributions, *parameters).sample(() if parameters[0].ndim else size, key)

        return Program(
            draw, jax.random.key(0), *(x.astype(dtype) for x in values(parameters, size, dtype))
        )

    return build


def in_scipy(method, law):
    def build(size, dtype):
        from scipy.stats import sampling

        generator = getattr(sampling, method)(law(), random_state=np.random.default_rng(0))
        return lambda: generator.rvs(size)

    return build
