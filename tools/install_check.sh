#!/usr/bin/env bash
# Install a built wheel, and the committed tree by its git URL, each into a clean environment
# outside the checkout, and run the main job there.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv wheel
"${PYTHON:-python3}" -m venv git
git clone --quiet "$checkout" source
wheel/bin/python -m pip wheel --quiet --no-deps --wheel-dir dist ./source
wheel/bin/python -m pip install --quiet --no-compile dist/*.whl
git/bin/python -m pip install --quiet --no-compile "git+file://$checkout"

for environment in wheel git; do
    "$environment/bin/python" - <<'PYTHON'
import importlib.resources

from scipy import stats

from jaxsim import diagnostics, markov, methods, qmc, random

key, n = random.key(0), 100_000
flips = markov.chain([[0.9, 0.1], [0.5, 0.5]]).simulate(key, 1, n, start=0)[1]
half = methods.rejection(key, random.exponential, lambda y: -((y - 1) ** 2) / 2, n).value
for draws, law in [(random.gamma(key, 2.5, n), stats.gamma(2.5)), (half, stats.halfnorm()), (flips, [9, 1])]:
    assert diagnostics.goodness_of_fit(draws, law).pvalue > 1e-6
assert qmc.sobol(None, 2, 21201)[1].tolist() == [0.5] * 21201
for name in ("py.typed", "qmc/joe_kuo.LICENSE"):
    assert (importlib.resources.files("jaxsim") / name).is_file()
PYTHON
    echo "Installed from $environment, and sampled correctly."
done

wheel/bin/python -m pip install --quiet --no-compile matplotlib
wheel/bin/python source/examples/tour.py --out figures
