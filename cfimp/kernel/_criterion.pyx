"""A node's pseudo-outcomes, their sums, and the limits on its children. See _criterion.pxd."""

cimport cython
from libc.math cimport ceil, fabs
from libc.stdint cimport int64_t

from cfimp.kernel._memory cimport Pool
from cfimp.kernel._node cimport Node
from cfimp.kernel._rows cimport PackedRows
from cfimp.kernel._vector cimport SLACK, round_rows

cdef enum:
    MOST_MARK_BITS = 9  # more would loosen the bounds, in nodes where the counts of rows seldom matter

# Each quantity is scaled so that its absolute values add up to this over the node. Its sums then fit
# in 32 bits.
cdef double FULL_SCALE = 2.0 ** 30
cdef double ROUNDING = 1e-12  # variation below this share of the values is rounding error
cdef double TINY = 1e-290  # dividing FULL_SCALE by much less than this would overflow
# A split that isolates one level needs only this share of the usual spread. Otherwise a small subgroup
# could never be split off.
cdef double RARE_LEVEL = 0.1


cdef inline double weighed(const double* u, int i, double value) noexcept nogil:
    return value if u == NULL else u[i] * value


@cython.final
cdef class Criterion:
    """The criterion of a job's trees: causal if the job has a treatment, and regression otherwise."""

    def __init__(self, job, PackedRows packed not None):
        self.packed = packed
        self.causal = job.w is not None
        self.weighted = job.sample.weights is not None
        self.alpha, self.min_node_size = job.settings.alpha, job.settings.min_node_size
        sample = job.sample  # a factor of two levels, with none missing, needs no null score
        self.has_factors = sample.uncut.any() or not all(
            ranks.all() for ranks, is_factor in zip(sample.ranks, sample.categorical) if is_factor)
        self.pool = Pool()
        self.rho = <double*>self.pool.allocate(packed.capacity, sizeof(double))
        self.dw = <double*>self.pool.allocate(packed.capacity, sizeof(double))
        if self.weighted:
            self.u = <double*>self.pool.allocate(packed.capacity, sizeof(double))
        self.row_sums = <Sums*>self.pool.allocate(packed.n_places, sizeof(Sums))
        self.marked = <int*>self.pool.allocate(packed.capacity + SLACK, sizeof(int))
        self.row_marked = <int*>self.pool.allocate(packed.n_places, sizeof(int))

    cdef inline int64_t min_parent_size(self) noexcept nogil:
        # Each of a causal node's two children needs `min_node_size` low rows, and as many high rows.
        return 4 * <int64_t>self.min_node_size if self.causal else self.min_node_size + 1

    cdef bint prepare(self, const Node* node, Parent* parent) noexcept nogil:
        if node.size < self.min_parent_size():
            return False
        cdef NodeFit fit = self.fit_means(node)
        if self.causal and not self.fit_slope(node, &fit):
            return False
        cdef double rho_size = self.relabel(node, fit)
        if rho_size == 0:
            return False
        self.round_to_sums(node, fit, rho_size, parent)
        parent.min_count = self.min_node_size if self.causal else max(1, <int>ceil(self.alpha * node.size))
        parent.least_rows = parent.min_count * (2 if self.causal else 1)
        parent.min_spread = self.alpha * FULL_SCALE if self.causal else 0
        parent.min_level_spread = parent.min_spread * RARE_LEVEL
        return True

    cdef inline NodeFit fit_means(self, const Node* node) noexcept nogil:
        """Copy the node's data side by side, and return its weight and its means of y and w."""
        cdef int i, size = node.size
        cdef double weight = size, sum_y = 0, sum_w = 0, row_y, row_w
        cdef const int* rows = node.rows
        cdef const double* y = self.packed.y
        cdef const double* w = self.packed.w
        cdef double* u = self.u
        if u != NULL:
            weight = 0
            for i in range(size):
                u[i] = self.packed.weights[rows[i]]
                weight += u[i]
        for i in range(size):
            row_y, row_w = y[rows[i]], w[rows[i]]
            self.rho[i], self.dw[i] = row_y, row_w
            sum_y += weighed(u, i, row_y)
            sum_w += weighed(u, i, row_w)
        return NodeFit(weight, sum_y / weight, sum_w / weight, 0, 0, 0)

    cdef inline bint fit_slope(self, const Node* node, NodeFit* fit) noexcept nogil:
        """Add the slope of y on w to `fit`. False if the treatment varies too little for two children."""
        cdef int i, low = 0, size = node.size
        cdef double moment, spread = 0, cross = 0, w_size = 0, mean_y = fit.mean_y, mean_w = fit.mean_w
        cdef const double* y = self.rho
        cdef const double* u = self.u
        cdef double* dw = self.dw
        for i in range(size):
            dw[i] -= mean_w
            low += dw[i] < 0
            moment = weighed(u, i, dw[i])
            spread += moment * dw[i]
            cross += moment * (y[i] - mean_y)
            w_size += fabs(moment)
        if min(low, size - low) < 2 * self.min_node_size:
            return False
        if not spread > ROUNDING * fit.weight * mean_w * mean_w:
            return False
        fit.slope, fit.spread, fit.w_size = cross / spread, spread, w_size
        return True

    cdef inline double relabel(self, const Node* node, NodeFit fit) noexcept nogil:
        """Fill `rho`, and return the sum of its absolute values, or 0 if they are only rounding error."""
        cdef int i, size = node.size
        cdef bint causal = self.causal
        cdef double dw, y, rho_size = 0, y_size = 0
        cdef const double* u = self.u
        cdef double* rho = self.rho
        for i in range(size):
            dw, y = self.dw[i] if causal else 1.0, rho[i]
            rho[i] = weighed(u, i, dw) * ((y - fit.mean_y) - fit.slope * dw)
            rho_size += fabs(rho[i])
            y_size += weighed(u, i, fabs(dw * y))
        return rho_size if rho_size > ROUNDING * y_size and rho_size > TINY else 0

    cdef inline void round_to_sums(self, const Node* node, NodeFit fit, double rho_size,
                                   Parent* parent) noexcept nogil:
        """Scale each row's values to integers, and give `parent` these sums and what follows from them."""
        cdef int i, size = node.size
        cdef double dw, running = 0, squares = 0
        cdef double rho_scale = FULL_SCALE / rho_size
        cdef double weight_scale = FULL_SCALE / fit.weight if self.weighted else 1.0
        cdef double w_scale = FULL_SCALE / fit.w_size if self.causal else 0
        cdef double ww_scale = FULL_SCALE / fit.spread if self.causal else 0
        cdef double[4] scales = [weight_scale, w_scale, ww_scale, rho_scale]
        cdef double* rho = self.rho
        cdef Sums one = no_rows(), total = no_rows()
        cdef int bits = 1
        if self.causal and size < 1 << MOST_MARK_BITS:
            for i in range(1, MOST_MARK_BITS):
                bits += size >= 1 << i
        # Rounding the running total, not each value, keeps the node's sum at 0.
        cdef int done = round_rows(self.packed.lanes, node.rows, size, rho, self.dw, self.u, scales, bits,
                                   &running, <int*>self.row_sums, self.marked, self.row_marked, <int*>&total)
        for i in range(done, size):
            dw = self.dw[i]
            running += rho[i] * rho_scale
            one.rho = <int>running - total.rho
            one.weight = max(1, <int>weighed(self.u, i, weight_scale))
            one.low = (dw < 0) | (not self.causal)
            one.high = dw >= 0
            one.w = <int>(weighed(self.u, i, dw) * w_scale)
            one.ww = <int>(weighed(self.u, i, dw) * dw * ww_scale)
            self.row_sums[node.rows[i]] = one
            self.marked[i] = self.row_marked[node.rows[i]] = one.rho & -(1 << bits) | one.low
            add(&total, &one)
        for i in range(size if self.has_factors else 0):
            squares += <double>self.row_sums[node.rows[i]].rho * self.row_sums[node.rows[i]].rho
        parent.total, parent.row_sums = total, self.row_sums
        parent.marked, parent.row_marked, parent.mark_bits = self.marked, self.row_marked, bits
        parent.null_score = squares / (<double>total.weight * total.weight)
        parent.spread_scale = (ww_scale / w_scale) * (weight_scale / w_scale) if self.causal else 0
