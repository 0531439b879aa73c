"""Write jaxsim/qmc/joe_kuo.npz: the table new-joe-kuo-6.21201, read from SciPy's copy of it."""

from importlib import resources
from pathlib import Path

import numpy as np

source = np.load(resources.files("scipy.stats") / "_sobol_direction_numbers.npz")
np.savez_compressed(
    Path(__file__).parents[1] / "jaxsim/qmc/joe_kuo.npz",
    polynomial=source["poly"].astype(np.uint32),
    first=np.ascontiguousarray(source["vinit"].T, np.uint32),
)
