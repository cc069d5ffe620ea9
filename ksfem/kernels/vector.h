/* Prepended to every kernel. Orbital data is rows of W values, one per function of a group.
 * `vec` is one SIMD register of ACC, the type of the arithmetic; a row is CHUNKS of them. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define API __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define FETCH(address) __builtin_prefetch(address, 0, 2)
#define EACH(i, n) for (int64_t i = 0; i < (n); i++)
#define ALL(i, n) UNROLL for (int i = 0; i < (n); i++)

#ifndef REAL
#define REAL double
#endif
#ifndef ACC
#define ACC REAL
#endif
#ifndef W
#define W 1
#endif

#if defined(__AVX512F__)
#define REGISTER_BYTES 64
#elif defined(__AVX__)
#define REGISTER_BYTES 32
#else
#define REGISTER_BYTES 16
#endif
#define LANES ((int)(W * sizeof(ACC) < REGISTER_BYTES ? W : REGISTER_BYTES / sizeof(ACC)))
#define CHUNKS (W / LANES)

#if W == 1
typedef ACC vec;
typedef ACC loose_vec;
#else
typedef ACC vec __attribute__((vector_size(LANES * sizeof(ACC))));
typedef vec loose_vec __attribute__((aligned(sizeof(ACC))));
#endif
#define AT(pointer) (*(loose_vec *)(pointer))
#define ZERO ((vec){0})

INLINE void *scratch(size_t bytes) { return aligned_alloc(64, (bytes + 127) / 64 * 64); }

/* Orbital tails underflow in single precision, and some processors crawl on subnormals. */
#ifdef __SSE__
#define FLUSH_SUBNORMALS                           \
    unsigned saved_mode = __builtin_ia32_stmxcsr(); \
    __builtin_ia32_ldmxcsr(saved_mode | 0x8040)
#define RESTORE_SUBNORMALS __builtin_ia32_ldmxcsr(saved_mode)
#else
#define FLUSH_SUBNORMALS
#define RESTORE_SUBNORMALS
#endif

