import jax
import numpy as np
import pytest

from jaxsim._backend import workarounds
from jaxsim._math import elementary
from tests.optional import optional

mp = optional("mpmath")


@pytest.mark.usefixtures("many_digits")
def test_log1p_keeps_its_digits_at_negative_arguments(precision):
    x = np.concatenate([np.linspace(-0.999, 0, 5000), -np.geomspace(1e-30, 0.1, 100), [-1]])
    x = x.astype(precision)
    expected = [float(mp.log1p(float(value))) for value in x]
    rtol = 4 * np.finfo(precision).eps
    np.testing.assert_allclose(jax.jit(workarounds.accurate_log1p)(x), expected, rtol=rtol)


@pytest.mark.usefixtures("many_digits")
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
        jax.jit(elementary.raw_log1pmx)(t, 1 + t),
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
    assert jax.jit(workarounds.high_product)(a, b).tolist() == expected
