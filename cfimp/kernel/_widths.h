/* Includes the header that LOOPS names once for each width of vector. See _vector.h. */
#ifdef CFIMP_VECTORS
#define WIDTH 8
#include LOOPS
#undef WIDTH
#define WIDTH 16
#include LOOPS
#undef WIDTH
#endif
#undef LOOPS
