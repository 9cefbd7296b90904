// The built-in channels, each as a warp that sends one frame of LENGTH bits.
//
// `sent` holds those bits from its second word on, with random ones before and after. sampler.py
// fills each channel's table. VALUES floats come out.
#include "random.cuh"

DEVICE uint64 bits_around(const unsigned* sent, int word) {
    return uint64(sent[word + 1]) << 32 | sent[word];
}

// The table: the noise's deviation, its echo, and the taps.
template <int TAPS, bool HAS_ECHO> struct Linear {
    static constexpr int VALUES = LENGTH;

    DEVICE static void send(const unsigned* sent, Stream stream, const float* table, float* y) {
        for (int first = 4 * lane_number(); first < LENGTH; first += 128) {
            const float4 fresh = stream.normals(FOR_NOISE, first / 4);
            const float noise[] = {
                HAS_ECHO ? stream.normals(FOR_NOISE, first / 4 - 1).w : 0, fresh.x, fresh.y,
                fresh.z, fresh.w
            };
            const uint64 bits = bits_around(sent, first / 32) >> first % 32;
            float outputs[4];
            UNROLL for (int i = 0; i < 4; i++) {
                outputs[i] =
                    table[0] * (HAS_ECHO ? noise[i + 1] + table[1] * noise[i] : noise[i + 1]);
                UNROLL for (int delay = 0; delay < TAPS; delay++)
                    outputs[i] += negated_if(table[2 + delay], bits >> (32 + i - delay));
                if (LENGTH % 4 && first + i < LENGTH) y[first + i] = outputs[i];
            }
            if (LENGTH % 4 == 0)
                *reinterpret_cast<float4*>(y + first) = {
                    outputs[0], outputs[1], outputs[2], outputs[3]
                };
        }
    }
};

// The table: the deviation of each part of the noise, and both parts of each label's point. A
// symbol gives its real part, both parts, or those and its gain. BLOCK symbols share a gain,
// unless that is 0.
template <int BITS, int PARTS, int BLOCK> struct Modulated {
    static constexpr int SYMBOLS = (LENGTH + BITS - 1) / BITS, VALUES = SYMBOLS * PARTS;

    DEVICE static void send(const unsigned* sent, Stream stream, const float* table, float* y) {
        for (int symbol = lane_number(); symbol < SYMBOLS; symbol += 32) {
            const int first = symbol * BITS;
            const float* point =
                table + 1 +
                2 * (__brev(bits_around(sent, 1 + first / 32) >> first % 32) >> (32 - BITS));
            float2 gain = {1, 0};
            if constexpr (BLOCK > 0) {
                const float4 normals = stream.normals(FOR_GAINS, symbol / BLOCK);
                gain = {0.70710678f * normals.x, 0.70710678f * normals.y};
            }
            const float4 noise = stream.normals(FOR_NOISE, symbol);
            const float parts[] = {
                gain.x * point[0] - gain.y * point[1] + table[0] * noise.x,
                gain.x * point[1] + gain.y * point[0] + table[0] * noise.y, gain.x, gain.y
            };
            UNROLL for (int i = 0; i < PARTS; i++) y[symbol * PARTS + i] = parts[i];
        }
    }
};

// The table: for each input and state, the running sum of P(output, next state), in units of 2^-62.
// One draw fixes a step from every state at once, four bits a state, so a warp can compose them.
template <int STATES, int OUTPUTS> struct FiniteState {
    static constexpr int VALUES = LENGTH, OUTCOMES = STATES * OUTPUTS;

    DEVICE static unsigned outcome(const uint64* sums, uint64 draw) {
        unsigned count = 0;
        for (int i = 0; i < OUTCOMES - 1; i++) count += sums[i] <= draw;
        return count;
    }

    DEVICE static unsigned composed(unsigned earlier, unsigned later) {
        unsigned result = 0;
        UNROLL for (int state = 0; state < STATES; state++)
            result |= (later >> 4 * (earlier >> 4 * state & 15) & 15) << 4 * state;
        return result;
    }

    DEVICE static void send(const unsigned* sent, Stream stream, const float* table, float* y) {
        const int lane = lane_number();
        unsigned state = uint64(sent[0]) * STATES >> 32;
        for (int base = 0; base < LENGTH; base += 32) {
            const uint4 words = stream.words(FOR_NOISE, base + lane);
            const uint64 draw = uint64(words.x) << 30 | words.y >> 2;
            const uint64* sums = reinterpret_cast<const uint64*>(table) +
                                 (sent[1 + base / 32] >> lane & 1) * STATES * OUTCOMES;
            unsigned before = 0;
            if constexpr (STATES > 1) {
                unsigned moves = 0;
                UNROLL for (int from = 0; from < STATES; from++)
                    moves |= outcome(sums + from * OUTCOMES, draw) % STATES << 4 * from;
                UNROLL for (int distance = 1; distance < 32; distance *= 2) {
                    const unsigned earlier = __shfl_sync(ALL_LANES, moves, (lane - distance) & 31);
                    if (lane >= distance) moves = composed(earlier, moves);
                }
                const unsigned previous =
                    __shfl_sync(ALL_LANES, moves >> 4 * state & 15, (lane - 1) & 31);
                before = lane ? previous : state;
                state = __shfl_sync(ALL_LANES, previous, 0);
            }
            if (base + lane < LENGTH)
                y[base + lane] = outcome(sums + before * OUTCOMES, draw) / STATES;
        }
    }
};
