# Random draws keyed by (seed, tree, path to the node), so that no draw depends on
# the order in which nodes are visited. The mixer is SplitMix64.

from libc.stdint cimport uint64_t


cdef inline uint64_t draw(uint64_t* state) noexcept nogil:
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t z = state[0]
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline uint64_t derive(uint64_t key, uint64_t branch) noexcept nogil:
    cdef uint64_t state = key ^ (branch * 0xD1342543DE82EF95ULL)
    return draw(&state)


cdef inline double uniform(uint64_t* state) noexcept nogil:
    return (draw(state) >> 11) / 9007199254740992.0


cdef inline int draw_below(int limit, uint64_t* state) noexcept nogil:
    return <int>(((draw(state) >> 32) * <uint64_t>limit) >> 32)


cdef inline void choose(int* items, int size, int count, uint64_t* state) noexcept nogil:
    # Move a random `count` of the items to the front, in random order.
    cdef int i, j
    for i in range(count):
        j = i + draw_below(size - i, state)
        items[i], items[j] = items[j], items[i]
