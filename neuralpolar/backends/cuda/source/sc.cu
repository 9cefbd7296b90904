// Successive cancellation on logits, for N from 32 to 1024: a warp for each frame, and no memory.
//
// The compiler unrolls TREE, which has the operation of node i at place i, and its children at 2i
// and 2i + 1. Lane t holds the positions t, t + 32, ... of a node. A node of fewer than 32
// positions repeats across the warp. Decided bits are the signs 1 and -1, since a GPU multiplies
// floats at twice the rate of its logical operations.
//
// The logits are negated by the codeword of the frozen values, after which those are all zero.
#include "bits.cuh"
#include "logits.cuh"

using Arithmetic = Logit<RULE>;

template <int SIZE> struct Held {
    static constexpr int ROWS = (SIZE + 31) / 32, LANES = SIZE < 32 ? SIZE : 32;
    float at[ROWS];
};

DEVICE float hard_sign(float logit) { return logit > 0 ? -1.f : 1.f; }

template <int SIZE> DEVICE Held<SIZE> filled(float sign) {
    Held<SIZE> signs;
    UNROLL for (int row = 0; row < signs.ROWS; row++) signs.at[row] = sign;
    return signs;
}

template <int SIZE> DEVICE Held<SIZE> hard_decisions(Held<SIZE> node) {
    UNROLL for (int row = 0; row < node.ROWS; row++) node.at[row] = hard_sign(node.at[row]);
    return node;
}

template <int SIZE> DEVICE Held<SIZE> best_repetition(const Held<SIZE>& node) {
    float sum = node.at[0];
    UNROLL for (int row = 1; row < node.ROWS; row++) sum += node.at[row];
    return filled<SIZE>(hard_sign(across_lanes<1, Held<SIZE>::LANES>(sum, Sum())));
}

template <int SIZE> DEVICE Held<SIZE> best_even_word(const Held<SIZE>& node) {
    Held<SIZE> signs = hard_decisions(node);
    unsigned keys[Held<SIZE>::ROWS];  // magnitudes, with the position in the last bits
    unsigned weakest = ~0u;
    float product = 1;
    UNROLL for (int row = 0; row < node.ROWS; row++) {
        keys[row] = (__float_as_uint(node.at[row]) & (~SIGN & -SIZE)) |
                    (32 * row + lane_number() % node.LANES);
        weakest = min(weakest, keys[row]), product *= signs.at[row];
    }
    weakest = least_in_warp(weakest);
    const unsigned ones = __popc(__ballot_sync(ALL_LANES, product < 0) << (32 - node.LANES));
    UNROLL for (int row = 0; row < node.ROWS; row++)
        if (keys[row] == weakest) signs.at[row] = negated_if(signs.at[row], ones);
    return signs;
}

// From a subtree's logits to its codeword.
template <int NUMBER, int SIZE> DEVICE Held<SIZE> decided(const Held<SIZE>& node) {
    constexpr int OPERATION = TREE[NUMBER] - '0';
    if constexpr (OPERATION == FROZEN) return filled<SIZE>(1);
    else if constexpr (OPERATION == FREE) return hard_decisions(node);
    else if constexpr (OPERATION == REPETITION) return best_repetition(node);
    else if constexpr (OPERATION == PARITY) return best_even_word(node);
    else if constexpr (SIZE > 32) {
        constexpr int ROWS = SIZE / 64;
        Held<SIZE / 2> child;
        UNROLL for (int row = 0; row < ROWS; row++)
            child.at[row] = Arithmetic::check_node(node.at[row], node.at[row + ROWS]);
        const Held<SIZE / 2> first = decided<2 * NUMBER>(child);
        UNROLL for (int row = 0; row < ROWS; row++)
            child.at[row] =
                Arithmetic::saturated(node.at[row + ROWS] + first.at[row] * node.at[row]);
        const Held<SIZE / 2> second = decided<2 * NUMBER + 1>(child);
        Held<SIZE> signs;
        UNROLL for (int row = 0; row < ROWS; row++)
            signs.at[row] = first.at[row] * second.at[row], signs.at[row + ROWS] = second.at[row];
        return signs;
    } else {
        const float here = node.at[0], there = __shfl_xor_sync(ALL_LANES, here, SIZE / 2);
        const float first =
            decided<2 * NUMBER>(Held<SIZE / 2>{Arithmetic::check_node(here, there)}).at[0];
        const float turn =
            lane_number() & SIZE / 2 ? 1 : first;  // from this lane's bit to the right one
        const Held<SIZE / 2> child = {Arithmetic::saturated(turn * (here + first * there))};
        return {turn * decided<2 * NUMBER + 1>(child).at[0]};
    }
}

DEVICE unsigned transformed_in_warp(unsigned bits) {
    bits = transformed(bits);
    UNROLL for (int distance = 1; distance < 32; distance *= 2) {
        const unsigned other = __shfl_xor_sync(ALL_LANES, bits, distance);
        bits ^= lane_number() & distance ? 0 : other;
    }
    return bits;
}

DEVICE unsigned frozen_codeword(const char* values, const int* columns) {
    unsigned bits = 0;
    UNROLL for (int row = 0; row < WORDS; row++) {
        const int column = columns[32 * row + lane_number()];
        if (column >= 0) bits |= unsigned(values[column]) << row;
    }
    return transformed_in_warp(bits);
}

// Under bit reversal a lane's positions are neighbours in time, and are read four at once.
DEVICE Held<N> read_frame(const float* inputs) {
    Held<N> root;
    const auto reversed = [](unsigned i, unsigned size) {
        return __brev(i) / (0x80000000u / size) / 2;
    };
    if constexpr (!IS_REVERSED) {
        UNROLL for (int row = 0; row < WORDS; row++)
            root.at[row] = inputs[32 * row + lane_number()];
    } else {
        struct alignas(4 * (WORDS < 4 ? WORDS : 4)) Run {
            float values[WORDS < 4 ? WORDS : 4];
        };
        constexpr int LENGTH = sizeof(Run) / 4;
        const Run* runs =
            reinterpret_cast<const Run*>(inputs + WORDS * reversed(lane_number(), 32));
        UNROLL for (int i = 0; i < WORDS / LENGTH; i++) {
            const Run run = runs[i];
            UNROLL for (int j = 0; j < LENGTH; j++)
                root.at[reversed(i * LENGTH + j, WORDS)] = run.values[j];
        }
    }
    return root;
}

DEVICE bool passes(unsigned bits, const unsigned* checks, const char* mask) {
    unsigned wrong = 0;
    UNROLL for (int base = 0; base < CRC; base += 32) {
        unsigned share =
            base + lane_number() < CRC ? unsigned(mask[base + lane_number()]) << lane_number() : 0;
        UNROLL for (int check = base; check < CRC && check < base + 32; check++)
            share ^= (__popc(bits & checks[32 * check + lane_number()]) & 1u) << check % 32;
        wrong |= across_lanes<1, 32>(share, Xor());
    }
    return !wrong;
}

// tables.py describes the tables. Frozen values are `frozen_stride` apart, or shared. Seven blocks on
// a processor hide the shuffles' latency, and leave just enough registers for N = 1024.
extern "C" __global__ void __launch_bounds__(32 * TEAMS, 7) decode(
    int64 frames, const char* __restrict__ frozen, int64 frozen_stride, char* __restrict__ messages,
    bool* __restrict__ passed, int* __restrict__ saw_nan, const int* __restrict__ frozen_columns,
    int64 frozen_count, const int* __restrict__ info_rows, int64 k,
    const unsigned* __restrict__ checks, const float* __restrict__ inputs, uint64 gain
) {
    const int64 first = int64(blockIdx.x) * TEAMS + warp_number();
    unsigned coset = 0;
    for (int64 frame = first; frame < frames; frame += gridDim.x * TEAMS) {
        const char* values = frozen + frame * frozen_stride;
        Held<N> root = read_frame(inputs + frame * N);
        if (frozen_stride || frame == first) coset = frozen_codeword(values, frozen_columns);
        bool is_nan = false;
        UNROLL for (int row = 0; row < WORDS; row++) {
            const float logit = root.at[row] * float_argument(gain);
            is_nan |= logit != logit;
            root.at[row] = negated_if(Arithmetic::embedded(logit), coset >> row);
        }
        if (is_nan) *saw_nan = 1;

        const Held<N> signs = decided<1>(root);
        unsigned codeword = 0;
        UNROLL for (int row = WORDS - 1; row >= 0; row--)
            codeword = codeword << 1 | __float_as_uint(signs.at[row]) >> 31;
        const unsigned bits = IS_SYSTEMATIC ? codeword ^ coset : transformed_in_warp(codeword);
        char* message = messages + frame * K + lane_number();
        UNROLL for (int base = 0; base < K; base += 32) {
            const bool is_inside = base + lane_number() < K;
            const int row = is_inside ? info_rows[base + lane_number()] : 0;
            const unsigned column = __shfl_sync(ALL_LANES, bits, row);
            if (is_inside) message[base] = column >> (row >> 5) & 1;
        }
        const bool is_right = passes(bits, checks, values + frozen_count);
        if (lane_number() == 0) passed[frame] = is_right;
    }
}
