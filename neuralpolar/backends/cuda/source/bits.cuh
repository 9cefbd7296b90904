// Words of N bits, packed with the first bit lowest. THREADS threads work on them together.
#include "primitives.cuh"

constexpr int WORDS = (N + 31) / 32;

DEVICE void synchronise() {
    if constexpr (THREADS == 32) __syncwarp();
    else __syncthreads();
}

DEVICE unsigned low_bits(int count) { return count < 32 ? (1u << count) - 1 : ~0u; }

// Arikan's transform of 32 bits, or of fewer with zeros above them.
DEVICE unsigned transformed(unsigned bits) {
    bits ^= bits >> 1 & 0x55555555u;
    bits ^= bits >> 2 & 0x33333333u;
    bits ^= bits >> 4 & 0x0f0f0f0fu;
    bits ^= bits >> 8 & 0x00ff00ffu;
    return bits ^ bits >> 16;
}

// The same in place, for each column of [count, COLUMNS] words.
template <int COLUMNS> DEVICE void transform(unsigned* words, int count) {
    const int thread = threadIdx.x % THREADS, total = count * COLUMNS;
    synchronise();
    ROLLED for (int i = thread; i < total; i += THREADS) words[i] = transformed(words[i]);
    ROLLED for (int half = COLUMNS; half < total; half *= 2) {
        synchronise();
        ROLLED for (int pair = thread; pair < total / 2; pair += THREADS) {
            const int first = 2 * pair - (pair & (half - 1));
            words[first] ^= words[first + half];
        }
    }
    synchronise();
}

// A path's register of `Dependence`, and a row of its table.
struct Register { unsigned words[REGISTER_WORDS] = {}; };
struct Dependence { uint2 words[REGISTER_WORDS]; };

// Map up to 32 bits of v to u, or back, as `Dependence.run` does. `table` starts at their row.
template <bool IS_INVERSE>
DEVICE unsigned convolved(unsigned given, int count, const Dependence* table, Register& pending) {
    unsigned result = 0;
    for (int i = 0; i < count; i++) {
        const uint2* row = table[i].words;
        unsigned taken = 0, *held = pending.words;
        for (int w = 0; w < REGISTER_WORDS; w++) taken |= held[w] & row[w].x;
        const unsigned bit = given >> i & 1, other = bit ^ (taken != 0);
        for (int w = 0; w < REGISTER_WORDS; w++)
            held[w] = (held[w] & ~row[w].x) ^ ((IS_INVERSE ? other : bit) ? row[w].y : 0);
        result |= other << i;
    }
    return result;
}
