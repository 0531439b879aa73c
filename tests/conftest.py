import contextlib
import gc
import os
import platform
import shutil
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.gpu_model import as_gpu
from tests.optional import missing_packages, optional, reason_to_skip
from tests.quick import QUICK

os.environ.setdefault("MPLBACKEND", "Agg")
# Test workers share a GPU, so none may claim all its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
#: A cache of compiled programs that has grown beyond this is emptied.
MOST_CACHED_BYTES = 2 << 30


def pytest_addoption(parser):
    add = parser.addoption
    add("--share", metavar="I/N", help="run only the I-th of N shares of the tests")
    add("--as-gpu", action="store_true", help="run under the model of a GPU in gpu_model.py")
    add("--need-all", action="store_true", help="fail, and do not skip, if a package is missing")


def pytest_configure(config):
    # The workers keep the cores busy already, so compiling a program in parts would only add work.
    flags = ["--xla_cpu_parallel_codegen_split_count=1", os.getenv("XLA_FLAGS", "")]
    flags += ["--xla_cpu_max_isa=AVX"] * (config.getoption("--as-gpu") and _is_x86())
    is_worker = hasattr(config, "workerinput")  # A worker inherits the environment.
    if not is_worker:
        os.environ["XLA_FLAGS"] = " ".join(flags)
    _keep_compiled_programs(may_empty=not is_worker)


def _is_x86():
    return platform.machine().lower() in ("x86_64", "amd64")


def _keep_compiled_programs(may_empty):
    """Share compiled programs between workers and between runs.

    The key of each holds its text, the flags and the compiler's version, so none can go stale.
    Set JAX_COMPILATION_CACHE_DIR for another folder, or JAX_ENABLE_COMPILATION_CACHE=0 for none.
    """
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.jax_compilation_cache_dir is None:
        # A home folder may be shared by machines whose processors differ.
        processor = zlib.crc32(repr(np.show_config("dicts").get("SIMD Extensions")).encode())
        home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = home / "jaxsim-tests" / f"{processor:08x}"
        if may_empty and sum(x.stat().st_size for x in folder.glob("*")) > MOST_CACHED_BYTES:
            shutil.rmtree(folder, ignore_errors=True)
        jax.config.update("jax_compilation_cache_dir", str(folder))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Mark the quick tests. A test's share follows from its name, so the shares never shift."""
    starts = tuple(f"tests/{start}" for start in QUICK)
    for item in items:
        if item.nodeid.startswith(starts) and not item.get_closest_marker("slow"):
            item.add_marker("quick")
    if share := config.getoption("--share"):
        index, count = map(int, share.split("/"))
        shared = (x for x in items if not x.get_closest_marker("unshared"))
        items[:] = [x for x in shared if zlib.crc32(x.nodeid.encode()) % count == index % count]


def pytest_collection_finish():
    """Tracing makes many short-lived objects, and a collection would scan all the imports."""
    gc.freeze()
    gc.set_threshold(50_000, 20)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Skip a test that turns out to need a missing package, as a page of the docs may."""
    try:
        return (yield)
    except ImportError as error:
        if reason := reason_to_skip(error):
            pytest.skip(reason)
        raise


def pytest_sessionstart(session):
    if session.config.getoption("--need-all") and (missing := missing_packages()):
        raise pytest.UsageError(f"--need-all: {', '.join(missing)} not installed")


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def many_digits():
    with optional("mpmath").workdps(60):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run once as JAX starts, and once with 64-bit types."""
    with jax.enable_x64(request.param == "float64"):
        yield jax.numpy.dtype(request.param)


@pytest.fixture(autouse=True)
def _modelled(request):
    with as_gpu() if request.config.getoption("--as-gpu") else contextlib.nullcontext():
        yield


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
