// A `Perceptron` on the tensor cores, for 16 rows a tile. tables.py lays out its weights.
//
// Lane 4g + t holds the rows g, g + 8, ..., and of every eight features the pair 2t and 2t + 1.
// A layer's sums come out in that form too, so a whole network stays in registers.
//
// With two PIECES, each number is the sum of two of 16 bits, which gives about 21 bits of precision
// for three times the products.
#include "primitives.cuh"

template <int WIDTH, int TILES, int PIECES> struct Activations {
    unsigned fragments[PIECES][TILES][WIDTH / 16][4];

    DEVICE unsigned& pair(int row, int eighth, int piece = 0) {
        return fragments[piece][row / 2][eighth / 2][eighth % 2 * 2 + row % 2];
    }

    DEVICE void set(int row, int eighth, float first, float second) {
        const unsigned rounded = pair(row, eighth) = half_pair(first, second);
        if constexpr (PIECES == 2)
            pair(row, eighth, 1) =
                half_pair(first - from_half(rounded), second - from_half(rounded >> 16));
    }
};

// Eight features of a layer, before the activation.
template <int TILES> struct Sums {
    float fragments[TILES][4];
    DEVICE float& at(int row, int which) { return fragments[row / 2][row % 2 * 2 + which]; }
};

DEVICE int first_of_pair() { return threadIdx.x % 4 * 2; }

template <int INPUTS, int HIDDEN, int LAYERS, int OUTPUTS, int TILES, int PIECES>
struct Perceptron {
    using Inputs = Activations<INPUTS, TILES, PIECES>;
    using Hidden = Activations<HIDDEN, TILES, PIECES>;
    static constexpr int ROWS = 2 * TILES,
                         EIGHTHS = INPUTS / 8;  // a lane's, and those of the inputs
    static constexpr int BEFORE_LAST = PIECES * HIDDEN * (INPUTS + (LAYERS - 1) * HIDDEN) / 4;
    static constexpr int WEIGHTS = BEFORE_LAST + PIECES * HIDDEN * OUTPUTS / 4;
    static constexpr int BIASES = (LAYERS + 1) * HIDDEN + OUTPUTS;

    const uint2* weights;
    const float* biases;

    // The first layer has two sets of biases. Bit r of `choices` picks that of this lane's row r.
    DEVICE Hidden hidden(const Inputs& inputs, unsigned choices = 0) const {
        Hidden values = activated(inputs, weights, biases, choices);
        ROLLED for (int layer = 1; layer < LAYERS; layer++) {
            const int before = PIECES * HIDDEN * (INPUTS + (layer - 1) * HIDDEN) / 4;
            values = activated(values, weights + before, biases + (layer + 1) * HIDDEN, 0);
        }
        return values;
    }

    DEVICE Sums<TILES> outputs(const Hidden& values, int eighth) const {
        return linear(values, weights + BEFORE_LAST, biases + (LAYERS + 1) * HIDDEN, 0, eighth);
    }

    template <int WIDTH>
    DEVICE static Sums<TILES> linear(
        const Activations<WIDTH, TILES, PIECES>& values, const uint2* weights, const float* biases,
        unsigned choices, int eighth
    ) {
        Sums<TILES> sums;
        UNROLL for (int row = 0; row < 2 * TILES; row++) {
            const float* chosen = biases + (choices >> row & 1) * HIDDEN + first_of_pair();
            const float2 bias = *reinterpret_cast<const float2*>(chosen + 8 * eighth);
            sums.at(row, 0) = bias.x, sums.at(row, 1) = bias.y;
        }
        UNROLL for (int block = 0; block < WIDTH / 16; block++)
            UNROLL for (int piece = 0; piece < PIECES; piece++) {
                const uint2 columns = weights
                    [((eighth * (WIDTH / 16) + block) * PIECES + piece) * 32 + lane_number()];
                UNROLL for (int i = 0; i < (PIECES - piece) * TILES; i++)
                    multiply_add(
                        sums.fragments[i % TILES], values.fragments[i / TILES][i % TILES][block],
                        columns
                    );
            }
        return sums;
    }

    // The weights of a hidden layer come halved, as `silu_of_doubled` wants them.
    template <int WIDTH>
    DEVICE static Hidden activated(
        const Activations<WIDTH, TILES, PIECES>& values, const uint2* weights, const float* biases,
        unsigned choices
    ) {
        const auto silu = [](float half) { return __fdividef(2 * half, 1 + __expf(-2 * half)); };
        Hidden result;
        UNROLL for (int eighth = 0; eighth < HIDDEN / 8; eighth++) {
            Sums<TILES> sums = linear(values, weights, biases, choices, eighth);
            UNROLL for (int row = 0; row < 2 * TILES; row++) {
                if constexpr (PIECES == 2)
                    result.set(row, eighth, silu(sums.at(row, 0)), silu(sums.at(row, 1)));
                else
                    result.pair(row, eighth) =
                        silu_of_doubled(half_pair(sums.at(row, 0), sums.at(row, 1)));
            }
        }
        return result;
    }
};

// The weights in shared memory, if they fit. The whole block must call it.
template <int COUNT> DEVICE const uint2* kept_near(const uint2* weights) {
    if constexpr (COUNT * sizeof(uint2) > 32768) return weights;
    else {
        __shared__ uint2 copy[COUNT];
        for (int i = threadIdx.x; i < COUNT; i += blockDim.x) copy[i] = weights[i];
        __syncthreads();
        return copy;
    }
}
