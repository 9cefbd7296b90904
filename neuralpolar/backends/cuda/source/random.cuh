// Random numbers from a counter, so that a frame's samples follow from its number alone.
//
// This is Philox-4x32 with 10 rounds, from "Parallel Random Numbers: As Easy as 1, 2, 3" by Salmon,
// Moraes, Dror and Shaw.
#include "primitives.cuh"

enum Purpose { FOR_BITS, FOR_ENDS, FOR_NOISE, FOR_GAINS };

DEVICE uint4 philox(uint4 state, uint64 key) {
    unsigned low = unsigned(key), high = key >> 32;
    UNROLL for (int round = 0; round < 10; round++, low += 0x9e3779b9u, high += 0xbb67ae85u) {
        const uint64 first = uint64(state.x) * 0xd2511f53u, second = uint64(state.z) * 0xcd9e8d57u;
        state = {
            unsigned(second >> 32) ^ state.y ^ low, unsigned(second),
            unsigned(first >> 32) ^ state.w ^ high, unsigned(first)
        };
    }
    return state;
}

// The method of Box and Muller. With 48 bits for the radius, it reaches 8.2 standard deviations.
DEVICE float2 normal_pair(unsigned first, unsigned second) {
    const float uniform = (float(first) + (float(second >> 16) + 0.5f) * 0x1p-16f) * 0x1p-32f;
    const float square = fmaxf(-2 * __logf(uniform), 1e-30f), radius = square * rsqrtf(square);
    const float angle = (float(second & 0xffffu) - 32767.5f) * (3.14159265f / 32768);
    return {radius * __cosf(angle), radius * __sinf(angle)};
}

struct Stream {
    uint64 key, frame;

    DEVICE uint4 words(Purpose purpose, unsigned number) const {
        return philox({number, unsigned(purpose), unsigned(frame), unsigned(frame >> 32)}, key);
    }

    DEVICE float4 normals(Purpose purpose, unsigned number) const {
        const uint4 bits = words(purpose, number);
        const float2 first = normal_pair(bits.x, bits.y), second = normal_pair(bits.z, bits.w);
        return {first.x, first.y, second.x, second.y};
    }
};
