"""Intel's MKL at its fastest: VSL through ctypes, into a preallocated array, on every core."""

import ctypes
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

_SFMT19937 = 13 << 20

#: The function, its method, and how its arguments follow from the parameters. Each method is the
#: fastest exact one: inversion, Cheng's or Marsaglia's rejection, BTPE and PTPE.
LAWS = {
    "uniform": ("Uniform", 0, lambda: (0, 1)),
    "normal": ("Gaussian", 2, lambda: (0, 1)),
    "exponential": ("Exponential", 0, lambda: (0, 1)),
    "gamma": ("Gamma", 0, lambda a: (a, 0, 1)),
    "beta": ("Beta", 0, lambda a, b: (a, b, 0, 1)),
    "poisson": ("Poisson", 0, lambda lam: (ctypes.c_double(lam),)),
    "binomial": ("Binomial", 0, lambda n, p: (ctypes.c_int(n), ctypes.c_double(p))),
}


@cache
def library():
    for path in sorted(Path(sys.prefix, "lib").glob("libmkl_rt.so*")):
        return ctypes.CDLL(str(path))
    raise ImportError("pip install mkl")


def in_mkl(name, parameters):
    def build(size, dtype):
        if any(map(callable, parameters)):
            raise NotImplementedError  # VSL takes one set of parameters a call.
        law, method, arguments = LAWS[name]
        is_count = name in ("poisson", "binomial")
        real = np.ctypeslib.as_ctypes_type(dtype)
        function = getattr(
            library(), f"v{'i' if is_count else 'd' if dtype == 'float64' else 's'}Rng{law}"
        )
        given = [x if is_count else real(x) for x in arguments(*parameters)]
        parts = np.array_split(
            np.zeros(size, np.int32 if is_count else dtype), len(os.sched_getaffinity(0))
        )
        streams, threads = [ctypes.c_void_p() for _ in parts], ThreadPoolExecutor(len(parts))
        for seed, stream in enumerate(streams):
            assert library().vslNewStream(ctypes.byref(stream), _SFMT19937, seed + 1) == 0

        def fill(stream, part):
            assert (
                function(method, stream, part.size, ctypes.c_void_p(part.ctypes.data), *given) == 0
            )
            return part

        return lambda: list(threads.map(fill, streams, parts))

    return build
