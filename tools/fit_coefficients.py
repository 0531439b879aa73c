"""Derive the constants in jaxsim/_math/coefficients.py and print them with their errors.

Each is a weighted least-squares fit on Chebyshev nodes, done in 60-digit arithmetic.
Run as `python tools/fit_coefficients.py`.
"""

import mpmath as mp

mp.mp.dps = 60


def fit(name, function, low, high, degree, denominator_degree=0):
    """Fit P / Q with Q(0) = 1 for least relative error, reweighting by the previous Q."""
    count = 160
    xs = [low + (high - low) * (1 - mp.cospi((i + 0.5) / count)) / 2 for i in range(count)]
    ys = [function(x) for x in xs]
    q = [1]
    for _ in range(6 if denominator_degree else 1):
        rows, targets = [], []
        for x, y in zip(xs, ys, strict=True):
            weight = 1 / (y * mp.polyval(q[::-1], x))
            above = [weight * x**k for k in range(degree + 1)]
            below = [-weight * y * x**k for k in range(1, denominator_degree + 1)]
            rows.append(above + below)
            targets.append(weight * y)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(targets))[0])
        p, q = solution[: degree + 1], [1, *solution[degree + 1 :]]
    roots = mp.polyroots(q[::-1], maxsteps=500, extraprec=200)
    assert not any(abs(r.imag) < 1e-3 and low <= r.real <= high for r in map(mp.mpc, roots)), name
    values = (mp.polyval(p[::-1], x) / mp.polyval(q[::-1], x) for x in xs)
    error = max(abs(value / y - 1) for value, y in zip(values, ys, strict=True))
    p, q = tuple(map(float, p)), tuple(map(float, q))
    print(f"# relative error {mp.nstr(error, 2)}\n{name} = {(p, q) if denominator_degree else p}")


def log_remainder(f):
    return (mp.log1p(f) - f) / f**2


def sine(square):
    return mp.sinpi(mp.sqrt(square) / 2) / mp.sqrt(square)


def normal_quantile(t):
    return mp.sqrt(2) * mp.erfinv(-mp.expm1(-(t**2))) / t**2


def stirling(r):
    x = 1 / r
    return (mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2) * x


def mills(u):
    t = 6 / (1 - u) - 3
    return mp.ncdf(-t) / mp.npdf(t) * (t + 3)


if __name__ == "__main__":
    zero, one = mp.mpf(0), mp.mpf(1)
    fit("LOG_REMAINDER_32", log_remainder, mp.sqrt(0.5) - 1, mp.sqrt(2) - 1, 8)
    fit("LOG_REMAINDER_64", log_remainder, mp.sqrt(0.5) - 1, mp.sqrt(2) - 1, 20)
    fit("SINE_32", sine, zero, one, 4)
    fit("SINE_64", sine, zero, one, 8)
    fit("NORMAL_QUANTILE_32", normal_quantile, zero, 6.7 * one, 5, 6)
    fit("NORMAL_QUANTILE_64", normal_quantile, zero, 6.7 * one, 15, 15)
    fit("STIRLING_32", stirling, zero, one, 6)
    fit("STIRLING_64", stirling, zero, one, 9, 9)
    fit("MILLS_32", mills, -one, one, 10)
    fit("MILLS_64", mills, -one, one, 25)
