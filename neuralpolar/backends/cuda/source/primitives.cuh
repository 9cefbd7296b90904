// All the PTX. The tests run the kernels on the host, with their own versions of the first part.

constexpr unsigned ALL_LANES = 0xffffffffu, SIGN = 0x80000000u;
using int64 = long long;
using uint64 = unsigned long long;

#define PRAGMA(text) _Pragma(#text)
#define UNROLL PRAGMA(unroll)
#define UNROLL_BY(count) PRAGMA(unroll count)
// Most loops here are short, and an unrolled one would spend longer on its remainder.
#define ROLLED UNROLL_BY(1)

#ifdef __CUDACC__
#define DEVICE __device__ __forceinline__

// Two numbers of 16 bits in one register. Like the three below, it needs sm_80.
DEVICE unsigned half_pair(float low, float high) {
    unsigned pair;
    asm("cvt.rn.f16x2.f32 %0, %2, %1;" : "=r"(pair) : "f"(low), "f"(high));
    return pair;
}

DEVICE float from_half(unsigned short half) {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(half));
    return value;
}

// SiLU(2h) is h + h tanh h.
DEVICE unsigned silu_of_doubled(unsigned pair) {
    unsigned result;
    asm("tanh.approx.f16x2 %0, %1;" : "=r"(result) : "r"(pair));
    asm("fma.rn.f16x2 %0, %1, %0, %1;" : "+r"(result) : "r"(pair));
    return result;
}

// sums [16 x 8] += rows [16 x 16] times columns [16 x 8], each spread over the warp.
// Unless it is volatile, the compiler for sm_120 reorders it and spills the registers.
DEVICE void multiply_add(float (&sums)[4], const unsigned (&rows)[4], uint2 columns) {
    asm volatile("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
        "{%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%0,%1,%2,%3};"
        : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
        : "r"(rows[0]), "r"(rows[1]), "r"(rows[2]), "r"(rows[3]), "r"(columns.x), "r"(columns.y));
}
#endif

DEVICE int lane_number() { return threadIdx.x % 32; }

// The shuffle shows the compiler that the lanes agree, so that branches on it need no second
// version of the code for a warp that has diverged.
DEVICE int warp_number() { return __shfl_sync(ALL_LANES, threadIdx.x / 32, 0); }

// Combine the values of the lanes whose numbers differ only in the bits from FIRST to below END.
template <int FIRST, int END, class Value, class Operation>
DEVICE Value across_lanes(Value value, Operation combined) {
    UNROLL for (int distance = FIRST; distance < END; distance *= 2)
        value = combined(value, __shfl_xor_sync(ALL_LANES, value, distance));
    return value;
}

struct Sum {
    template <class Value> DEVICE Value operator()(Value a, Value b) const { return a + b; }
};
struct Xor {
    DEVICE unsigned operator()(unsigned a, unsigned b) const { return a ^ b; }
};
struct Least {
    DEVICE unsigned operator()(unsigned a, unsigned b) const { return min(a, b); }
};
struct Most {
    DEVICE float operator()(float a, float b) const { return fmaxf(a, b); }
};

DEVICE unsigned least_in_warp(unsigned value) {
#if __CUDA_ARCH__ >= 800
    return __reduce_min_sync(ALL_LANES, value);
#else
    return across_lanes<1, 32>(value, Least());
#endif
}

// The value, negated if the lowest of `bits` is set.
DEVICE float negated_if(float value, unsigned bits) {
    return __uint_as_float(__float_as_uint(value) ^ bits << 31);
}

// Every argument of a kernel has 64 bits, so a float arrives as its bit pattern.
DEVICE float float_argument(uint64 bits) { return __uint_as_float(unsigned(bits)); }
