"""What a fit and each of its jobs will need, and how many variants fit in a batch."""

from cfimp.base.errors import CfimpError
from cfimp.base.machine import memory_bytes
from cfimp.forest.blocks import DIFFERENCE_BYTES
from cfimp.forest.sample import Sample

# A batch's differences fill at most this many bytes in each thread: more variants would share little more
# growth. With many rows that would leave too few to share any, so a batch may then take the larger size, and
# may always have this many variants.
BLOCK_BYTES, LARGE_BLOCK_BYTES = 2**26, 2**28
SHARING_VARIANTS, AMPLE_VARIANTS = 7, 100


def largest_batch(targets: int) -> int:
    """Return how many variants to grow beside the first, if memory is ample."""
    usual, large = (size // (DIFFERENCE_BYTES * max(targets, 1)) for size in (BLOCK_BYTES, LARGE_BLOCK_BYTES))
    return max(usual, min(large, AMPLE_VARIANTS), SHARING_VARIANTS)


def batch_size(sample: Sample, targets: int, width: int, threads: int) -> int:
    """Variants to grow beside the first. Refuses a job that cannot fit even one at a time."""
    rows = len(sample.unit)
    data = 3 * sample.ranks.nbytes + sample.order.nbytes + 8 * rows * width  # with the values
    workspace = rows * (64 + 4 * len(sample.ranks))
    block = 8 * max(targets, 1) * width
    held = 2  # beside each thread's block: the total, and one waiting to be added
    available = memory_bytes()
    needed = data + threads * workspace + (threads + held) * block
    if needed > available:
        fitting = int((available - data - held * block) // (workspace + block))
        remedy = (
            f"Use threads={fitting}" if fitting >= 1 else "Use fewer rows or columns, or a larger machine"
        )
        raise CfimpError(
            f"This forest needs about {needed / 1e9:.1f} GB, and the machine has {available / 1e9:.1f} GB. "
            f"{remedy}."
        )
    affordable = int((available - needed) / 2 / (threads + held) // (DIFFERENCE_BYTES * max(targets, 1)))
    return max(1, min(largest_batch(targets), affordable))


def fit_bytes(rows: int, columns: int, threads: int, learners: bool) -> int:
    """The least that a whole fit needs; `learners` is whether it fits any besides forests.

    The bytes per cell and per row are from measured peaks at a million rows. Batches of variants add to
    this only out of memory that is free.
    """
    forests = threads * rows * (128 + 4 * columns)
    return rows * (36 * columns + 200) + max(forests, 32 * rows * columns * learners)


def require_memory(rows: int, columns: int, threads: int, learners: bool) -> int:
    """Return `fit_bytes`, or refuse the fit and name the settings that would do."""
    needed, available = fit_bytes(rows, columns, threads, learners), memory_bytes()
    if needed <= available:
        return needed
    remedy = f"Use at most {int(available // fit_bytes(1, columns, 1, learners)):,} rows, with threads=1"
    for others, advice in ((False, 'centering="forest", inference=False and '), (learners, "")):
        fitting = [t for t in range(1, threads + 1) if fit_bytes(rows, columns, t, others) <= available]
        if fitting:
            remedy = f"Use {advice}threads={fitting[-1]}"
    raise CfimpError(
        f"A fit of {rows:,} rows and {columns:,} columns needs about {needed / 1e9:.1f} GB, and the machine "
        f"has {available / 1e9:.1f} GB. {remedy}, or a larger machine."
    )
