"""Checking the golden values on the device, in the time that there is."""

import os
import time
from concurrent.futures import ThreadPoolExecutor, as_completed

#: These cover the hash, a retry, a search and an estimate, and so come first.
FIRST = ("random.uniform", "random.gamma", "random.poisson", "random.categorical", "mean")


def check(deadline, most=None):
    """Yield each case's name, the number of cases, and "same" or else what was found."""
    try:
        import pytest
    except ImportError:
        yield "all", 1, "skipped: the golden cases need pytest, which is not installed"
        return
    from tests import golden

    def outcome(name):
        if time.monotonic() > deadline:
            return "not reached"
        try:
            golden.assert_golden(name)
        except pytest.skip.Exception as reason:
            return f"skipped: {reason}"
        except Exception as error:
            return f"DIFFERS: {type(error).__name__}: {' '.join(str(error).split())[:400]}"
        return "same"

    names = list(dict.fromkeys([*FIRST, *golden.CASES]))[:most]
    # Nearly all the time goes into compiling, which threads do side by side.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        waiting = {pool.submit(outcome, name): name for name in names}
        for done in as_completed(waiting):
            yield waiting[done], len(names), done.result()
