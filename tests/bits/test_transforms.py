import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxsim._bits import transforms
from jaxsim._bits.transforms import U64


def sweep():
    """64-bit numbers from 0 to all ones, spaced geometrically towards both ends."""
    near = sorted({0, 2**63 - 1, *(int(2**e) for e in np.linspace(0, 62.999, 3000))})
    numbers = near + [2**64 - 1 - n for n in reversed(near)]
    words = (jnp.array([divmod(n, 2**32)[i] for n in numbers], np.uint32) for i in (0, 1))
    v = (np.array(near + near[::-1], float) + 0.5) / 2.0**64
    return transforms.U64(*words), np.arange(len(numbers)) >= len(near), v


def test_transforms_are_accurate_and_monotone_at_extreme_bits(precision):
    bits, upper, v = sweep()
    eps = np.finfo(precision).eps

    def apply(transform, *options):
        return np.asarray(jax.jit(lambda bits: transform(bits, *options, precision))(bits))

    u = apply(transforms.uniform)
    assert u[0] == 2.0**-65 and u[-1] < 1
    exponential, normal = apply(transforms.exponential), apply(transforms.normal)
    np.testing.assert_allclose(
        exponential, np.where(upper, -np.log(v), -np.log1p(-v)), rtol=4 * eps
    )
    np.testing.assert_allclose(
        normal, np.where(upper, -1, 1) * special.ndtri(v), rtol=8 * eps, atol=2 * eps
    )
    assert all((np.diff(x) >= 0).all() for x in (u, exponential, normal))
    np.testing.assert_array_equal(normal, -normal[::-1])
    for turns, function in enumerate([np.cos, np.sin]):
        expected = function(2 * np.pi * np.where(upper, -v, v))
        np.testing.assert_allclose(apply(transforms.circular, turns), expected, atol=4 * eps)


@pytest.mark.parametrize("p", [1e-10, 3e-19, 0.25, 1 - 2.0**-24])
def test_a_comparison_uses_all_64_bits(p):
    threshold = int(float(np.float32(p)) * 2**64)
    words = (
        jnp.array([divmod(n, 2**32)[i] for n in (threshold - 1, threshold)], np.uint32)
        for i in (0, 1)
    )
    assert transforms.below(transforms.U64(*words), jnp.float32(p)).tolist() == [True, False]


def test_a_probability_for_each_element_compares_all_64_bits(precision):
    rng = np.random.default_rng(0)
    p = np.append(rng.random(3000) * 2.0 ** -rng.integers(0, 70, 3000), [0, 1, 0.5]).astype(
        precision
    )
    edges = [int(float(x) * 2**64) for x in p]
    for shift in (-(2**40), -(2**16), -1, 0, 1, 2**16, 2**40):
        numbers = [min(max(edge + shift, 0), 2**64 - 1) for edge in edges]
        bits = U64(*np.array([divmod(n, 2**32) for n in numbers], np.uint32).T)
        expected = [n < edge for n, edge in zip(numbers, edges, strict=True)]
        assert jax.jit(transforms.below)(bits, p).tolist() == expected
