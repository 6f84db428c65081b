"""How many variants share their growth."""

import numpy as np

from cfimp.forest import Sample, memory


def test_millions_of_rows_still_share_their_growth_as_far_as_memory_allows(monkeypatch):
    sample, block = Sample(np.arange(40.0).reshape(20, 2)), 5_000_000 * 64
    sizes = []
    for available in (200 * block, 29 * block, 5 * block):
        monkeypatch.setattr(memory, "memory_bytes", lambda available=available: available)
        sizes.append(memory.batch_size(sample, 5_000_000, 8, threads=2))
    assert sizes == [7, 6, 1]
    assert [memory.largest_batch(rows) for rows in (1000, 100_000, 500_000)] == [2097, 83, 16]
