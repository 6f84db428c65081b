"""Grow honest trees for many variants at once, and keep only their leaf sums."""

from cfimp.kernel._bounds import scores_cuts

cimport cython
from libc.stdint cimport uint8_t

from cfimp.kernel._criterion cimport Criterion
from cfimp.kernel._draw cimport Sampler
from cfimp.kernel._leaves cimport Leaves
from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node, Split
from cfimp.kernel._partition cimport Partitioner
from cfimp.kernel._random cimport derive
from cfimp.kernel._rows cimport PackedRows
from cfimp.kernel._split cimport Splitter
from cfimp.kernel._vector cimport MAX_VALUES

cdef enum:
    COUNTED_DEPTHS = 4  # splits are counted in this many levels from the root, for split frequency

SPLIT_DEPTHS, WIDEST = COUNTED_DEPTHS, MAX_VALUES


@cython.final
cdef class Grower:
    """One thread's trees for a `cfimp.forest.blocks.Job`.

    Another thread may set the byte in `stop` to abandon the tree in hand.
    """

    cdef double[:, ::1] splits
    cdef Pool pool
    cdef Sampler sampler
    cdef PackedRows packed
    cdef Splitter splitter
    cdef Partitioner partitioner
    cdef Leaves leaves
    cdef const uint8_t[::1] stop
    cdef int n_variants
    cdef int* variants  # all variants, arranged so that those in one node are side by side
    cdef Split* choices  # [variant]: the split that it chose in the node it has reached

    def __init__(self, job, stop=b"\0"):
        sample = job.sample
        self.n_variants, self.stop = job.dropped.shape[1], stop
        if not len(job.values) == len(sample.unit) == len(job.y) or job.values.shape[1] > MAX_VALUES:
            raise ValueError("the job's arrays do not match")

        self.sampler = Sampler(job)
        self.packed = PackedRows(job, sample.most_rows(self.sampler.splitting_units()), scores_cuts(job))
        cdef Criterion criterion = Criterion(job, self.packed)
        self.splitter = Splitter(job, self.packed, criterion)
        self.partitioner = Partitioner(job, self.packed, criterion.min_parent_size())
        self.leaves = Leaves(job, self.packed.capacity)
        self.pool = Pool()
        self.variants = <int*>self.pool.allocate(self.n_variants, sizeof(int))
        self.choices = <Split*>self.pool.allocate(self.n_variants, sizeof(Split))

    def grow(self, block, int first, int count=1):
        """Add `count` trees, numbered from `first`, to a `block` that the job made, without the GIL."""
        self.leaves.sums, self.leaves.differences, self.splits = block
        cdef Node root
        cdef int tree, variant, n_variants = self.n_variants
        with nogil:
            for tree in range(first, first + count):
                if self.stop[0]:
                    break
                root = self.partitioner.empty_root()
                self.sampler.draw(tree, &root)
                if root.size >= self.partitioner.min_parent_size:
                    self.packed.load(&root)
                for variant in range(n_variants):
                    self.variants[variant] = variant
                self.descend(&root, self.variants, n_variants)
                self.leaves.end_tree()
        self.leaves.sums = self.leaves.differences = None

    def roles(self):
        """Each row's part in the last tree: 0 unsampled, 1 splitting, 2 estimation."""
        return self.sampler.roles()

    cdef void descend(self, Node* node, int* variants, int n_variants) noexcept nogil:
        """Grow the subtree of `node` for these variants. It overwrites `node` with each next node.

        Variants that choose the same split go on together. Where they disagree, each group but the last
        grows its subtree on a copy of the node, and the last group takes the node itself.
        """
        cdef Node copy
        cdef int i, count
        # A node with no row to predict matters only while its splits are counted.
        while node.n_targets > 0 or node.depth < COUNTED_DEPTHS:
            if self.stop[0]:
                return
            self.packed.repack(node)
            # No split can give estimation rows to both children of a node that has only one.
            if node.n_filling == 1 or not self.splitter.search(node, variants, n_variants, self.choices):
                self.leaves.add(node, variants, n_variants)
                return
            count = self.gather(variants, n_variants)
            while count < n_variants:
                if 2 * count > n_variants:
                    # Move a majority to the end, since the memory for copies is sized for minorities.
                    for i in range(n_variants - count):
                        variants[i], variants[n_variants - 1 - i] = variants[n_variants - 1 - i], variants[i]
                else:
                    copy = self.partitioner.blank_copy(node)
                    if self.split(node, &copy, variants, count):
                        self.descend(&copy, variants, count)
                    variants += count
                    n_variants -= count
                count = self.gather(variants, n_variants)
            if not self.split(node, node, variants, n_variants):
                return

    cdef int gather(self, int* variants, int n_variants) noexcept nogil:
        """Move the variants that chose as the first did to the front, and count them.

        A column offers all variants the same split, so it is enough to compare their columns.
        """
        cdef int column = self.choices[variants[0]].column
        cdef int i, count = 1
        for i in range(1, n_variants):
            if self.choices[variants[i]].column == column:
                variants[i], variants[count] = variants[count], variants[i]
                count += 1
        return count

    cdef bint split(self, const Node* node, Node* room, int* variants, int n_variants) noexcept nogil:
        """Apply the choice that these variants share. False if they chose a leaf.

        The children use the memory of `room`, which is `node` or a blank copy of it. The smaller child
        is grown here, and the larger replaces `room` for the caller's loop, which keeps the stack shallow.
        """
        cdef const Split* split = self.choices + variants[0]
        if split.column < 0:
            self.leaves.add(node, variants, n_variants)
            return False
        cdef int i
        cdef Node left, right
        cdef bint both_filled = self.partitioner.divide(node, split, room, &left, &right)
        left.key, right.key = derive(node.key, 1), derive(node.key, 2)
        if not both_filled:  # the split is skipped: the child with estimation rows takes the node's place
            room[0] = left if left.n_filling else right
            return True

        left.depth = right.depth = node.depth + 1
        if node.depth < COUNTED_DEPTHS:
            for i in range(n_variants):
                self.splits[node.depth, split.column] += variants[i] == 0
        if left.size < right.size:
            self.descend(&left, variants, n_variants)
            room[0] = right
        else:
            self.descend(&right, variants, n_variants)
            room[0] = left
        return True
