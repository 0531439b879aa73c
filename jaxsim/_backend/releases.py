"""What has been measured of the CPU compiler in each release of jaxlib.

Only speed depends on these facts. `python tools/check_workarounds.py` measures them, and prints the
row for a release that has none.
"""

from typing import NamedTuple

import jaxlib


class Facts(NamedTuple):
    """The defaults are the cautious ones: what is done for them works with any compiler.

    If barriers were trusted and then dropped, a chain of splits would take minutes to compile.
    """

    #: Whether an optimisation barrier lasts until operations have been fused.
    keeps_barriers: bool = False
    #: Whether a loop is compiled as one kernel for one thread, however large its arrays are.
    merges_loops: bool = False

    @property
    def prefers_barriers(self) -> bool:
        """Whether to store a result behind a barrier, and not behind a conditional.

        Where loops are not merged, as in 0.11.2, a small draw in a loop can take several times as
        long behind a barrier.
        """
        return self.keeps_barriers and self.merges_loops


MEASURED = {
    "0.10.2": Facts(keeps_barriers=False, merges_loops=False),
    "0.11.0": Facts(keeps_barriers=False, merges_loops=False),
    "0.11.1": Facts(keeps_barriers=True, merges_loops=False),
    "0.11.2": Facts(keeps_barriers=True, merges_loops=False),
    "0.12.0": Facts(keeps_barriers=True, merges_loops=True),
    "0.12.0.1": Facts(keeps_barriers=True, merges_loops=True),
    "0.12.1": Facts(keeps_barriers=True, merges_loops=True),
    "0.12.2": Facts(keeps_barriers=True, merges_loops=True),
}


def facts_of(version: str) -> Facts:
    return MEASURED.get(version, Facts())


FACTS = facts_of(jaxlib.__version__)
