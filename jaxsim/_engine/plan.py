"""Choosing how the work on one device is cut up and computed. No plan changes a value.

A CPU pays for work and for cache misses, so its pieces of work are sized for its cache. An
accelerator pays for each kernel that it launches, and several times as much for each wait for its
host. So its pieces are as large as a budget of memory allows. `piece_length` is that rule.

Everything here is a pure function of static facts. `schedule.py` runs the plans, and
docs/architecture.md lists them with the benchmark that would show the loss of each.
"""

import enum
import math
from typing import NamedTuple

import numpy as np

from .._arguments.shardings import block_shape
from .._backend.modes import is_symbolic, size_bound
from .._backend.releases import FACTS
from .._backend.target import Target
from .._backend.workarounds import has_avx512
from .._types import DType, Shape
from .job import Job, Trait

#: A kernel with loops holds up to four temporaries for each value. Computing a quarter of the
#: values at a time keeps them to the size of the result.
TEMPORARIES = 4
#: A chunk on a CPU has enough values to keep the cores busy, and few enough to stay in the cache.
_LEAST_CPU_CHUNK, _MOST_CPU_CHUNK = 1 << 18, 1 << 20
#: The temporaries of one piece of work on an accelerator take at most about so many bytes.
ACCELERATOR_BYTES = 1 << 30
#: An accelerator computes about so many trials, or cheap values, in the time of one wait. This size
#: and the next agree with timings on an H100.
_WORK_OF_A_WAIT = 1 << 22
#: Retrying in slots takes ten more kernels and one more wait, which cost about so many trials.
_WORK_OF_SLOTS = 1 << 22
#: A short vector carries as much state through a loop as one of this many values.
_LEAST_VECTOR_WIDTH = 4
#: A kernel may hold this many copies of a row of parameters, such as logits. So a CPU gives it
#: only one in this many of the rows at a time, which keeps the copies to the size of the input.
_COPIES_OF_A_ROW = 16
#: XLA runs a CPU program on the caller's thread, which saves a third of a small call, only if it
#: counts under 1,000 operations. It counts a loop's body once, so this many are drawn in a loop.
_DISPATCHED_INLINE = range(4, 25)
#: An accelerator draws up to this many numbers without a loop or a branch. On an H100 the
#: spare attempts of that many cost as much as a loop's own kernels, and save its waits.
_MOST_BRANCH_FREE = 1 << 16
#: From this many elements on, a vectorised loop is worth a copy of the parameters.
_FLATTENED_FROM = 1 << 12
#: XLA vectorises a CPU loop only along a last axis of at least this length,
_LONG_AXIS = 16
#: and only if its threads get equal shares, as they do of a multiple of this.
EVEN_SHARES = 64
#: Flattening copies each array that varies between elements. More copies cost more than they gain.
_MOST_FLATTENED_ARRAYS = 3
#: Storing costs a kernel's dispatch, which is more than repeating fewer hashes than this.
_STORED_FROM = 4
#: So many values take a gigabyte, and a program that reads only some of them need never hold all.
_STORED_BELOW = 1 << 28
#: From this many values on, a second thread gains more than it costs to wake.
_THREADS_FROM = 1 << 14
#: XLA shares out the hashes of so many values among its threads, and loses time by it.
_ONE_THREAD = range(1 << 7, (1 << 13) + 1)
#: From this many values on, `keep_threads` is always applied, since a caller may later put the draw
#: in a loop. Its cost is small beside such a draw.
_THREADS_IN_ANY_CASE_FROM = 1 << 19
#: This many keys fill a vector.
_LEAST_KEYS = 8
#: Below this many values, laying them out in pairs costs more than the hashes that it saves.
PAIRS_FROM = 1 << 9
#: A guide table pays for itself from this many draws for each weight. Fewer weights than the second
#: number are no cheaper to set up.
_GUIDE_FROM, _LEAST_GUIDE = 64, 256
#: XLA moves float sums of constant weights out of a loop. From this many weights on, they leave so
#: many draws to be settled that exact masses are the cheaper.
_EXACT_FROM = 1 << 18
#: On a CPU, skipping one hash for each element pays for a branch from this many elements on.
_BRANCH_FROM = 1 << 12

#: Below this many elements a round of retries costs its overhead, whatever it computes.
FEW = 256
#: The flags of pending elements are packed in words, of which a lane has up to 16.
FLAGS_IN_WORD, _MOST_LANE_WORDS = 32, 16
LONGEST_LANE = _MOST_LANE_WORDS * FLAGS_IN_WORD
#: Long lanes even out their luck, but fewer lanes than this leave a round little to vectorise.
_ENOUGH_LANES = 1024
#: Without a loop, an element gets so many attempts that all fail with at most this probability.
_FAILURE = 2.0**-64
#: With a loop, an accelerator makes so many that another turn has at most this probability.
_ANOTHER_TURN = 1 / 16
#: There is a slot for one element in so many, and the first pass leaves work for at most 3 turns.
_ELEMENTS_PER_SLOT, _MOST_TURNS = 16, 3
#: A large draw that the compiler partitions stores so many attempts of each element at a time.
_ATTEMPTS_ACROSS_DEVICES = 4
#: A trial whose acceptance is not known, such as a user's, may be large. It gets so many attempts
#: in a turn, and above the second number of elements only that share of them is retried at once.
_BLIND_ATTEMPTS, _MOST_BLIND = 8, 1 << 13
#: A sum of few values draws at most so many terms in a turn.
_MOST_TERMS = 1 << 13


class Layout(enum.Enum):
    """How elements are grouped."""

    #: Leave the first mapped axis to `jax.vmap`, and plan again for what is inside it.
    VMAP = enum.auto()
    #: All elements at once, in their own shape.
    WHOLE = enum.auto()
    #: The same, and stored, so that XLA does not fuse the hash into the code that uses the draws.
    STORED = enum.auto()
    #: All elements at once, as one padded row.
    FLATTENED = enum.auto()
    #: All elements at once, with the keys of a vmap as the vectorised axis, and then transposed.
    ACROSS_KEYS = enum.auto()
    #: A loop over long runs of elements, to bound the memory.
    CHUNKS = enum.auto()
    #: A loop over one or two elements at a time, which XLA runs on the caller's thread.
    INLINE_LOOP = enum.auto()


class Table(enum.Enum):
    """What is built from a vector of weights before drawing from it."""

    NONE = enum.auto()
    #: Exact running sums, for a binary search.
    SEARCH = enum.auto()
    #: The same, with a guide to where the search starts.
    GUIDE = enum.auto()


class Packing(enum.Enum):
    """The form in which a long formula's results are stored. `packing.py` explains the last two."""

    PLAIN = enum.auto()
    DOUBLED = enum.auto()
    HALVES = enum.auto()


class Retry(enum.Enum):
    """How rejected elements get their further attempts."""

    #: Compute every attempt that could be needed at once, with no loop.
    SIDE_BY_SIDE = enum.auto()
    #: In each round, compute trials for every element, and keep them for the pending ones.
    REDO_ALL = enum.auto()
    #: After a first pass, compute a trial for one pending element of each lane. See `lanes.py`.
    LANES = enum.auto()
    #: After a first pass, gather the pending elements and try each often. See `compaction.py`.
    SLOTS = enum.auto()


class RetryPlan(NamedTuple):
    """A way to retry, with its sizes."""

    kind: Retry
    #: The attempts that are made before the loop, and those in each of its turns.
    first: int = 0
    together: int = 1
    #: The words of flags in a lane, and the number of slots, for the kinds that have them.
    lane_words: int = 0
    slots: int = 0


class Plan(NamedTuple):
    """A layout, and for the two that loop, the most elements in one turn."""

    layout: Layout
    chunk_length: int = 0


class Workload(NamedTuple):
    """What a plan depends on besides the job and the target: the sizes on one device."""

    shape: Shape
    #: How many of the two key words and the parameters differ between elements.
    varying_arrays: int
    #: The most values that an element has in a parameter of its own, such as a row of logits.
    row_length: int
    #: The same for a parameter that all elements share, such as one vector of weights.
    shared_row_length: int
    #: Whether a shared array, such as a table, differs along a mapped axis.
    has_mapped_tables: bool


def piece_length(where: Target, on_cpu: int, bytes_each: int) -> int:
    """Return how many items to compute at a time, if `on_cpu` of them suit a CPU's cache."""
    return max(ACCELERATOR_BYTES // max(bytes_each, 1), on_cpu) if where.accelerator else on_cpu


def refine_target(job: Job, where: Target) -> Target:
    """Add to the target what the job itself tells about it."""
    if job.sharding:
        where = where._replace(local=True)
    if job.in_loop and where.cpu:
        where = where._replace(in_loop=True)
    if any(map(is_symbolic, (*job.shape, job.width))):
        where = where._replace(local=False)  # Only the plainest plan serves any size.
    if where.cpu and where.local and FACTS.merges_loops:
        shape = block_shape(job.sharding, job.shape) if job.sharding else job.shape
        where = where._replace(in_one_kernel=math.prod(shape) * job.width < _THREADS_FROM)
    return where._replace(branch_free=True) if where.accelerator and _is_small(job) else where


def choose_plan(job: Job, where: Target, work: Workload) -> Plan:
    """Choose the plan for the elements on one device. The first condition that holds decides."""
    count = math.prod(work.shape)
    if job.vmap_axes and _prefers_vmap(job, work):
        return Plan(Layout.VMAP)
    if not where.local or job.traits == Trait.KEYLESS:
        return Plan(Layout.WHOLE)
    if where.cpu and _suits_across_keys(job, work):
        return Plan(Layout.ACROSS_KEYS)
    if where.cpu and _suits_inline_loop(job, count):
        # A turn takes a pair of elements, which share a hash, unless the count is odd.
        return Plan(Layout.INLINE_LOOP, 1 if count % 2 else 2)
    if _has_temporaries(job, where, count) and count > (length := _chunk_length(job, where, work)):
        return Plan(Layout.CHUNKS, length)
    if where.cpu and _needs_flattening(job, where, work):
        return Plan(Layout.FLATTENED)
    if where.cpu and _needs_storing(job, where, work):
        return Plan(Layout.STORED)
    return Plan(Layout.WHOLE)


def choose_retry(
    where: Target, count: int, min_acceptance: float | None, has_squeeze: bool = False
) -> RetryPlan:
    """Choose the plan for `count` elements, whose trials are accepted at least so often."""
    if not where.accelerator:
        if not (where.local and count >= FEW):
            return RetryPlan(Retry.REDO_ALL)
        words = min(max(count // (FLAGS_IN_WORD * _ENOUGH_LANES), 1), _MOST_LANE_WORDS)
        return RetryPlan(Retry.LANES, 1, lane_words=words if count <= _MOST_CPU_CHUNK else 1)
    count = max(size_bound(count), 1)
    if not min_acceptance:
        if where.local and count > _MOST_BLIND:
            return RetryPlan(Retry.SLOTS, 1, _BLIND_ATTEMPTS, slots=count // _BLIND_ATTEMPTS)
        return RetryPlan(Retry.REDO_ALL, 0, _BLIND_ATTEMPTS if count <= _MOST_BLIND else 1)

    def attempts_for(failure: float) -> int:
        """Return after how many attempts an element is pending with at most this probability."""
        return math.ceil(math.log(failure) / math.log(1 - min_acceptance))

    if where.branch_free:
        return RetryPlan(Retry.SIDE_BY_SIDE, attempts_for(_FAILURE))
    enough = attempts_for(_ANOTHER_TURN / count)
    if count * enough <= _WORK_OF_SLOTS:
        return RetryPlan(Retry.REDO_ALL, enough)
    if not where.local:  # The slots would be gathered from all devices.
        return RetryPlan(Retry.REDO_ALL, 0, _ATTEMPTS_ACROSS_DEVICES)
    first = 1 if has_squeeze else attempts_for(_MOST_TURNS / _ELEMENTS_PER_SLOT)
    together = enough if has_squeeze else enough - first
    return RetryPlan(Retry.SLOTS, first, together, slots=count // _ELEMENTS_PER_SLOT)


def terms_in_a_turn(values_each: int) -> int:
    """Return how many terms an accelerator draws before it asks whether a sum needs any more."""
    return min(_WORK_OF_A_WAIT // max(size_bound(values_each), 1), _MOST_TERMS)


def takes_branch(where: Target, count: int, is_cheap: bool, is_shared: bool) -> bool:
    """Whether to test if any of `count` elements needs some work, so as to skip it otherwise.

    Args:
        is_cheap: whether the work is only about one hash for each element.
        is_shared: whether one flag decides it for all elements.
    """
    if where.accelerator:
        return not (is_cheap or where.branch_free) and size_bound(count) > _WORK_OF_A_WAIT
    return not is_cheap or (is_shared and where.cpu and size_bound(count) >= _BRANCH_FROM)


def choose_table(count: int, draws: int, is_constant: bool, leaves_a_loop: bool) -> Table:
    """Choose a table for so many weights: one pays for many draws, or if it is built only once.

    That is so while a program with constant weights is traced, and before a loop.
    """
    if is_constant or size_bound(draws) >= _GUIDE_FROM * max(count, _LEAST_GUIDE):
        return Table.GUIDE
    return Table.SEARCH if leaves_a_loop and count >= _EXACT_FROM else Table.NONE


def choose_packing(where: Target, count: int, dtype: DType, reads_arrays: bool) -> Packing:
    """Choose how to store a formula of this float type, for elements that share their hashes."""
    if where.in_one_kernel and where.in_loop:
        return Packing.DOUBLED
    is_wide = has_avx512() and dtype == np.float32 and not reads_arrays
    is_long = where.in_loop and count >= _THREADS_FROM
    return Packing.HALVES if is_wide and is_long else Packing.PLAIN


def is_consecutive(job: Job, where: Target, shape: Shape) -> bool:
    """Whether the numbers of a device's elements count up by one, within 32 bits."""
    is_one_run = not job.vmap_axes and shape[1:] == job.shape[1:]
    return where.local and is_one_run and job.size < 1 << 32


def needs_threads(job: Job, where: Target, shape: Shape) -> bool:
    """Whether a draw is so large that a loop around it should not be run on one thread."""
    least = _THREADS_FROM if job.in_loop else _THREADS_IN_ANY_CASE_FROM
    is_large = size_bound(math.prod(shape) * job.width) >= least
    return where.cpu and where.local and Trait.KEYLESS not in job.traits and is_large


def is_too_short_for_threads(values: int) -> bool:
    """Whether XLA might share out so many values, though they are done before a thread wakes."""
    return FACTS.merges_loops and values in _ONE_THREAD


def takes_one_thread(job: Job, where: Target, work: Workload) -> bool:
    """Whether to compute a draw as one kernel, on one thread.

    In a loop, a vector of weights is left in the open, so that XLA can move its set-up out.
    """
    if not where.in_one_kernel:
        return False
    values = max(math.prod(work.shape) * max(job.width, work.row_length), work.shared_row_length)
    has_set_up = job.in_loop and work.shared_row_length > 1
    is_free = not (has_set_up or job.leading or job.traits & (Trait.KEYLESS | Trait.CLOSURE))
    return is_free and is_too_short_for_threads(values)


def stores_keys(job: Job, where: Target) -> bool:
    """Whether mapped keys take a pass of their own, because a `scan` may be cutting them out.

    That pays if each key draws one element. With several, it can make the hash five times as slow.
    """
    return where.cpu and where.local and job.in_loop and job.vmap_axes > 0 and job.size == 1


def stores_in_order(job: Job) -> bool:
    """Whether matrices that were drawn across their keys are put in order by a pass of their own.

    XLA reduces long rows slowly where they lie apart. Short rows are mostly the steps of a `scan`,
    which reads them fastest as they were drawn.
    """
    own = job.shape[job.vmap_axes :]
    return len(own) > 1 and own[-1] >= _LONG_AXIS


def stores_table_indices(where: Target, count: int) -> bool:
    """Whether indices into a table take a pass of their own, because a lookup slows the hash."""
    return where.cpu and where.local and count >= PAIRS_FROM and not has_avx512()


def _is_small(job: Job) -> bool:
    shape = block_shape(job.sharding, job.shape) if job.sharding else job.shape
    return size_bound(math.prod(shape) * job.width) <= _MOST_BRANCH_FREE


def _is_plain(job: Job) -> bool:
    """Whether each element is one number, and has numbers for parameters."""
    return job.width == 1 and not job.leading and not any(job.ranks)


def _prefers_vmap(job: Job, work: Workload) -> bool:
    """Whether the mapped axes are better left to `jax.vmap` than taken as more elements."""
    if work.has_mapped_tables or Trait.ALONE in job.traits:
        return True
    # Under `jax.vmap`, each key's elements stay consecutive, and so can be laid out in pairs. But
    # a loop would then retry every element of every key.
    return Trait.LOOPS not in job.traits and (job.size >= PAIRS_FROM or job.leading > 0)


def _suits_across_keys(job: Job, work: Workload) -> bool:
    """Whether many keys each draw a few plain numbers, without a loop."""
    keys = math.prod(work.shape[: job.vmap_axes])
    is_simple = _is_plain(job) and not job.traits & (Trait.LOOPS | Trait.CLOSURE | Trait.LOOKUP)
    is_whole = work.shape[job.vmap_axes :] == job.shape[job.vmap_axes :]
    return is_simple and is_whole and keys >= _LEAST_KEYS and 1 < job.size < PAIRS_FROM


def _suits_inline_loop(job: Job, count: int) -> bool:
    """Whether these are a few plain numbers, without a loop, that may be the whole program."""
    has_loop = Trait.LOOPS in job.traits or job.in_loop
    return count in _DISPATCHED_INLINE and _is_plain(job) and not has_loop


def _needs_storing(job: Job, where: Target, work: Workload) -> bool:
    """Whether the draws would otherwise be fused into their uses.

    A hash that is fused is repeated in each use, and is not vectorised if one is a lookup.
    """
    count = math.prod(work.shape)
    in_pairs = Trait.PAIRED in job.traits and count >= PAIRS_FROM
    is_stored = bool(job.traits & (Trait.LOOPS | Trait.CLOSURE)) or job.leading > 0
    is_stored |= in_pairs and is_consecutive(job, where, work.shape)
    return _STORED_FROM <= count < _STORED_BELOW and not is_stored


def _has_temporaries(job: Job, where: Target, count: int) -> bool:
    two_passes = Trait.LOOKUP in job.traits and stores_table_indices(where, count)
    return Trait.LOOPS in job.traits or (two_passes and count < 1 << 32)


def _chunk_length(job: Job, where: Target, work: Workload) -> int:
    count, width = math.prod(work.shape), max(job.width, work.row_length)
    on_cpu = min(max(count * width // TEMPORARIES, _LEAST_CPU_CHUNK), _MOST_CPU_CHUNK)
    # The width of a function of `stats` counts its temporaries already.
    copies = 1 if Trait.KEYLESS in job.traits else TEMPORARIES
    values = piece_length(where, on_cpu, copies * job.dtype.itemsize)
    length = max(values // max(width, _LEAST_VECTOR_WIDTH), 1) if width > 1 else values
    if work.row_length <= job.width or where.accelerator:
        return length
    rows_in_least_chunk = _LEAST_CPU_CHUNK // work.row_length
    return min(length, max(max(count, rows_in_least_chunk) // _COPIES_OF_A_ROW, 1))


def _needs_flattening(job: Job, where: Target, work: Workload) -> bool:
    """Whether these are many plain numbers, in a shape that a CPU would not vectorise."""
    is_cheap = _is_plain(job) and work.varying_arrays <= _MOST_FLATTENED_ARRAYS
    is_large = _FLATTENED_FROM <= math.prod(work.shape) < 1 << 31
    if not (is_cheap and is_large) or Trait.CLOSURE in job.traits:
        return False
    if Trait.PAIRED in job.traits and is_consecutive(job, where, work.shape):
        return work.varying_arrays > 0  # In pairs, they are flat already.
    *outer, last = (n for n in work.shape if n > 1)
    return last < _LONG_AXIS if outer else last % EVEN_SHARES != 0
