// What the kernels need of CUDA, on the host. Each thread of a block is a fibre, which runs until
// it meets a barrier. Blocks run one after another.
//
// The fibres' order changes at every round, so a missing barrier gives wrong results. A barrier
// that some thread never reaches, or that threads reach from different calls, fails the launch.
#undef _FORTIFY_SOURCE  // it forbids a jump to another stack
#include <algorithm>
#include <cmath>
#include <csetjmp>
#include <cstring>
#include <tuple>
#include <ucontext.h>
#include <utility>

#define DEVICE inline
#define __global__
#define __shared__ static
#define __launch_bounds__(...)
using std::min;

struct alignas(8) uint2 {
    unsigned x, y;
};
struct alignas(16) uint4 {
    unsigned x, y, z, w;
};
struct alignas(8) float2 {
    float x, y;
};
struct alignas(16) float4 {
    float x, y, z, w;
};
static struct {
    unsigned x;
} threadIdx, blockIdx, blockDim, gridDim;

namespace host {
constexpr int MOST_THREADS = 256;
enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };
struct Fibre {
    jmp_buf place;
    State state;
    int call;
    unsigned barriers[4];  // how many of each kind it has met
    bool has_begun;
};
static Fibre fibres[MOST_THREADS];
static jmp_buf scheduler;
static void (*body)();

__attribute__((noinline)) static void wait(State state, int call) {
    Fibre& fibre = fibres[threadIdx.x];
    fibre.state = state, fibre.call = call, fibre.barriers[state]++;
    if (!_setjmp(fibre.place)) _longjmp(scheduler, 1);
}

__attribute__((noinline)) static void resume(Fibre& fibre) {
    if (_setjmp(scheduler)) return;
    if (fibre.has_begun) _longjmp(fibre.place, 1);
    alignas(64) static char stacks[MOST_THREADS][1 << 16];
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = stacks[threadIdx.x], context.uc_stack.ss_size = sizeof stacks[0];
    makecontext(&context, [] { body(), wait(DONE, 0); }, 0);
    fibre.has_begun = true;
    setcontext(&context);
}

static bool release(Fibre* first, int count, State barrier) {
    const int call = first->call;
    if (!std::all_of(first, first + count, [&](Fibre& f) {
            return f.state == barrier && f.call == call;
        }))
        return false;
    for (int i = 0; i < count; i++) first[i].state = READY;
    return true;
}

// Each warp runs as far as it can before the next one has its turn.
static bool run_block(int threads) {
    for (int i = 0; i < threads; i++) fibres[i] = {};
    unsigned chance = 12345;
    const auto random = [&] { return (chance = chance * 1664525 + 1013904223) >> 24; };
    do {
        for (int i = 0, offset = random(); i < threads / 32; i++) {
            const int first = (i + offset) % (threads / 32) * 32;
            do {
                for (int lane = 0, order = random() % 32; lane < 32; lane++)
                    resume(fibres[threadIdx.x = first + (lane ^ order)]);
            } while (release(fibres + first, 32, AT_WARP_BARRIER));
        }
    } while (release(fibres, threads, AT_BLOCK_BARRIER));
    return release(fibres, threads, DONE);
}

// Each thread leaves a value, and then sees all of them. Two sets alternate, so that a thread which
// is ahead overwrites nothing.
template <class Value>
const Value* gathered(Value value, int call, State barrier = AT_WARP_BARRIER) {
    static Value values[4][2][MOST_THREADS];
    Value* set = values[barrier][fibres[threadIdx.x].barriers[barrier] & 1];
    set[threadIdx.x] = value;
    wait(barrier, call);
    return barrier == AT_WARP_BARRIER ? set + threadIdx.x / 32 * 32 : set;
}

template <class To, class From> To bit_cast(From value) {
    To result;
    std::memcpy(&result, &value, sizeof result);
    return result;
}

template <class... Parameters, size_t... I>
void call(
    void (*kernel)(Parameters...), const unsigned long long* words, std::index_sequence<I...>
) {
    static_assert(((sizeof(Parameters) == 8) && ...), "a launch passes 64 bits for each argument");
    kernel(bit_cast<Parameters>(words[I])...);
}

template <auto KERNEL, class... Parameters>
int launch(
    void (*)(Parameters...), int blocks, int threads, int count, const unsigned long long* words
) {
    static const unsigned long long* arguments;
    if (count != sizeof...(Parameters) || blocks < 1) return 1;
    arguments = words, gridDim.x = blocks, blockDim.x = threads;
    body = [] { call(KERNEL, arguments, std::index_sequence_for<Parameters...>()); };
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++)
        if (!run_block(threads)) return 2;
    return 0;
}
}  // namespace host

#define CALL int call = __builtin_LINE()
inline void __syncwarp(CALL) { host::wait(host::AT_WARP_BARRIER, call); }
inline void __syncthreads(CALL) { host::wait(host::AT_BLOCK_BARRIER, call); }
template <class Value> Value __shfl_sync(unsigned, Value value, int lane, CALL) {
    return host::gathered(value, call)[lane & 31];
}
template <class Value> Value __shfl_xor_sync(unsigned, Value value, int distance, CALL) {
    return host::gathered(value, call)[threadIdx.x % 32 ^ distance];
}
inline unsigned __ballot_sync(unsigned, bool value, CALL) {
    const bool* all = host::gathered(value, call);
    unsigned bits = 0;
    for (int lane = 0; lane < 32; lane++) bits |= unsigned(all[lane]) << lane;
    return bits;
}
inline bool __any_sync(unsigned lanes, bool value, CALL) {
    return __ballot_sync(lanes, value, call);
}
inline bool __syncthreads_or(bool value, CALL) {
    const bool* all = host::gathered(value, call, host::AT_BLOCK_BARRIER);
    return std::count(all, all + blockDim.x, true);
}

inline void atomicAdd(unsigned long long* total, unsigned long long value) { *total += value; }
inline unsigned __float_as_uint(float value) { return host::bit_cast<unsigned>(value); }
inline float __uint_as_float(unsigned bits) { return host::bit_cast<float>(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline unsigned __brev(unsigned bits) {
    unsigned result = 0;
    for (int i = 0; i < 32; i++) result |= (bits >> i & 1) << (31 - i);
    return result;
}
inline float rsqrtf(float value) { return 1 / sqrtf(value); }
inline float __fdividef(float a, float b) { return a * (1 / b); }
#define __expf expf
#define __logf logf
#define __cosf cosf
#define __sinf sinf

// The first part of primitives.cuh, after the PTX manual.
inline float from_half(unsigned short half) {
    const float magnitude = (half & 0x7c00) == 0x7c00
                                ? (half & 0x3ff ? NAN : INFINITY)
                                : __uint_as_float((half & 0x7fff) << 13) * 0x1p112f;
    return half & 0x8000 ? -magnitude : magnitude;
}
inline unsigned to_half(float value) {
    const unsigned sign = __float_as_uint(value) >> 16 & 0x8000,
                   bits = __float_as_uint(fabsf(value));
    if (!(fabsf(value) < 65520)) return sign | (value == value ? 0x7c00 : 0x7e00);
    if (fabsf(value) < 0x1p-14f) return sign | unsigned(rintf(fabsf(value) * 0x1p24f));
    return sign | (bits - (112 << 23) + 0xfff + (bits >> 13 & 1)) >> 13;
}
inline unsigned half_pair(float low, float high) { return to_half(low) | to_half(high) << 16; }
inline unsigned silu_of_doubled(unsigned pair) {
    const auto silu = [](float half) { return half + half * from_half(to_half(tanhf(half))); };
    return half_pair(silu(from_half(pair)), silu(from_half(pair >> 16)));
}

// Lane 4g + t has rows g and g + 8 of the left factor, and column g of the right one, at the inner
// indices 2t, 2t + 1, 2t + 8 and 2t + 9. It has the sums in those rows, at columns 2t and 2t + 1.
inline void multiply_add(float (&sums)[4], const unsigned (&rows)[4], uint2 columns, CALL) {
    struct Share {
        float upper[4], lower[4], column[4];
    } share;
    for (int i = 0; i < 4; i++) {
        share.upper[i] = from_half(rows[i / 2 * 2] >> i % 2 * 16);
        share.lower[i] = from_half(rows[i / 2 * 2 + 1] >> i % 2 * 16);
        share.column[i] = from_half((i < 2 ? columns.x : columns.y) >> i % 2 * 16);
    }
    const Share* lanes = host::gathered(share, call);
    for (int t = 0; t < 4; t++)
        for (int j = 0; j < 2; j++) {
            const Share &left = lanes[threadIdx.x % 32 / 4 * 4 + t],
                        &right = lanes[(threadIdx.x % 4 * 2 + j) * 4 + t];
            for (int i = 0; i < 4; i++)
                sums[j] += left.upper[i] * right.column[i],
                    sums[2 + j] += left.lower[i] * right.column[i];
        }
}
