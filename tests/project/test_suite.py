"""The suite's own tools."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.accelerator import guard, h100
from jaxsim._backend.releases import MEASURED, Facts, facts_of
from tests.optional import OPTIONAL
from tests.quick import QUICK
from tests.support import assert_independent

ROOT = Path(__file__).parents[2]
COLLECT = """
import sys, pytest
sys.modules.update(dict.fromkeys(sys.argv[1:]))
sys.exit(pytest.main(["--collect-only", "-q"]))
"""


def test_it_collects_without_optional_packages_and_every_quick_name_is_a_test():
    own = {name: x for name, x in os.environ.items() if not name.startswith("PYTEST")}
    own["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    command = [sys.executable, "-c", COLLECT, *OPTIONAL]
    run = subprocess.run(command, cwd=ROOT, env=own, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr
    for start in QUICK:
        path = f"tests/{start.partition('::')[0]}"
        is_skipped = (ROOT / path).is_file() and path not in run.stdout
        assert f"tests/{start}" in run.stdout or is_skipped, start


def test_independence_can_fail_for_a_lopsided_coin_and_for_a_constant():
    coins = np.random.default_rng(0).random((2, 5000)) < 0.9
    assert_independent(*coins)
    for other in coins[0], np.ones(5000), np.where(coins[1], 1, np.nan):
        with pytest.raises(AssertionError):
            assert_independent(coins[0], other)


def test_a_release_that_nobody_has_measured_gets_the_cautious_plans():
    assert facts_of("0.13.0") == Facts(False, False) != facts_of("0.12.1") == MEASURED["0.12.1"]


PROGRAM = """
%body (x: f32[]) -> f32[] {
  %a = f32[] fusion(%x), calls=%fused
  %b = f32[] conditional(%p, %x, %x), true_computation=%test, false_computation=%test
}
%test (x: f32[]) -> pred[] {
  %c = pred[] fusion(%x), calls=%fused
}
ENTRY %main (x: f32[]) -> f32[] {
  %d = f32[] while(%x), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"10"}}
  %e = f32[] while(%d), condition=%test, body=%body
}
"""


def test_the_guard_counts_loops_and_fails_on_what_is_not_listed():
    assert h100.launches_and_waits(PROGRAM) == [44, 13]
    ours, theirs = h100.Counts(9, 0, 1.0), h100.Counts(4, 0, 1.0)
    assert "not listed" in next(guard.faults("normal, 2^22", ours, theirs))
    assert not [*guard.faults("tokens, 2^21", ours, theirs)]
    assert "allows" in next(guard.faults("tokens, 2^21", ours._replace(waits=3), theirs))
    assert "MB" in next(guard.faults("copula, 2^24", ours._replace(megabytes=3000)))
