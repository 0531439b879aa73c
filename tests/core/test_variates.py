import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special

from jaxsim._core import elementary, variates
from jaxsim._core.count import Count


def sweep():
    """64-bit numbers from 0 to all ones, spaced geometrically towards both ends."""
    near = sorted({0, 2**63 - 1, *(int(2**e) for e in np.linspace(0, 62.999, 3000))})
    numbers = near + [2**64 - 1 - n for n in reversed(near)]
    words = (jnp.array([divmod(n, 2**32)[i] for n in numbers], np.uint32) for i in (0, 1))
    v = (np.array(near + near[::-1], float) + 0.5) / 2.0**64
    return variates.Bits(*words), np.arange(len(numbers)) >= len(near), v


def test_transforms_are_accurate_and_monotone_at_extreme_bits(precision):
    bits, upper, v = sweep()
    eps = np.finfo(precision).eps

    def apply(transform, *options):
        return np.asarray(jax.jit(lambda bits: transform(bits, *options, precision))(bits))

    u = apply(variates.uniform)
    assert u[0] == 2.0**-65 and u[-1] < 1
    exponential, normal = apply(variates.exponential), apply(variates.normal)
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
        np.testing.assert_allclose(apply(variates.circular, turns), expected, atol=4 * eps)


@pytest.mark.parametrize("p", [1e-10, 3e-19, 0.25, 1 - 2.0**-24])
def test_a_comparison_uses_all_64_bits(p):
    threshold = int(float(np.float32(p)) * 2**64)
    words = (
        jnp.array([divmod(n, 2**32)[i] for n in (threshold - 1, threshold)], np.uint32)
        for i in (0, 1)
    )
    assert variates.below(variates.Bits(*words), jnp.float32(p)).tolist() == [True, False]


@mp.workdps(60)
def test_log1p_keeps_its_digits_at_negative_arguments(precision):
    x = np.concatenate([np.linspace(-0.999, 0, 5000), -np.geomspace(1e-30, 0.1, 100), [-1]])
    x = x.astype(precision)
    expected = [float(mp.log1p(float(value))) for value in x]
    rtol = 4 * np.finfo(precision).eps
    np.testing.assert_allclose(jax.jit(elementary.log1p)(x), expected, rtol=rtol)


@mp.workdps(60)
def test_elementary_functions_keep_their_digits(precision):
    eps = np.finfo(precision).eps
    t = np.concatenate([np.geomspace(1e-12, 1e6, 200), -np.geomspace(1e-12, 0.5, 200)]).astype(
        precision
    )
    x = np.geomspace(1, 1e12, 200).astype(precision)

    def check(actual, function, points, **tolerance):
        np.testing.assert_allclose(
            actual, [float(function(mp.mpf(float(p)))) for p in points], **tolerance
        )

    def stirling(x):
        return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2

    check(
        jax.jit(elementary.log1pmx)(t, 1 + t),
        lambda t: mp.log1p(t) - t,
        t,
        rtol=8 * eps,
    )
    check(
        jax.jit(elementary.expm1mx)(t[t < 20]),
        lambda t: mp.expm1(t) - t,
        t[t < 20],
        rtol=16 * eps,
    )
    check(jax.jit(elementary.stirling_error)(1 / x), stirling, x, rtol=8 * eps)


@pytest.mark.parametrize("bits", [32, 64])
def test_the_upper_word_of_a_product(bits, x64):
    a, b = np.random.default_rng(0).integers(2**bits, size=(2, 1000), dtype=f"uint{bits}")
    a[:2], b[1:3] = 2**bits - 1, 2**bits - 1
    expected = [x * y >> bits for x, y in zip(a.tolist(), b.tolist(), strict=True)]
    assert jax.jit(elementary.high_product)(a, b).tolist() == expected


def test_counts_are_exact_up_to_the_edge_of_their_dtype():
    n = jnp.array([0, 1, 2**24 + 1, 2**31 - 1], np.int32)
    assert Count.of(n, np.float32).astype(np.int32).tolist() == n.tolist()
    assert Count.of(n, np.float32).astype(np.int8).tolist() == [0, 1, -1, -1]
    edge = Count(jnp.array([2.0**31, 2.0**31, 2.0**32, np.nan]), jnp.array([-1.0, 0.0, 5.0, 0.0]))
    assert edge.astype(np.int32).tolist() == [2**31 - 1, -1, -1, -1]
