import gc
import os
import zlib
from pathlib import Path

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The workers keep the cores busy already. Cutting a program up to compile it would only add work.
os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1 " + os.getenv("XLA_FLAGS", "")


def pytest_addoption(parser):
    parser.addoption("--share", metavar="I/N", help="run only the I-th of N shares of the tests")


def pytest_collection_modifyitems(config, items):
    """A test's share follows from its name, so all come round as I counts up."""
    if share := config.getoption("--share"):
        index, count = map(int, share.split("/"))
        items[:] = [x for x in items if zlib.crc32(x.nodeid.encode()) % count == index % count]


def pytest_collection_finish():
    """Tracing makes many short-lived objects, and a collection would scan all the imports."""
    gc.freeze()
    gc.set_threshold(50_000, 20)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run once as JAX starts, and once with 64-bit types."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture(autouse=True)
def _bounded_caches(request):
    """Tests share compiled programs, until those use much of the process's 65,530 mappings."""
    yield
    request.session.finished = getattr(request.session, "finished", 0) + 1
    finished, mappings = request.session.finished, Path("/proc/self/maps")
    if not mappings.exists():
        is_full = finished % 100 == 0
    else:
        is_full = finished % 10 == 0 and mappings.read_bytes().count(b"\n") > 30_000
    if is_full:
        jax.clear_caches()
