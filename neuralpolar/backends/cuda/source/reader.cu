// The network of an `EmbeddingNetwork`, which gathers each symbol's window itself.
//
// Input c (2 WINDOW + 1) + j is value c of the symbol j - WINDOW steps on. Value VALUES marks the
// places beyond the ends of the block.
#include "perceptron.cuh"

using Network = READER;
constexpr int SPAN = 2 * WINDOW + 1, ROWS = Network::ROWS;

DEVICE float input(const float* here, int time, int symbols, int number) {
    const int value = number / SPAN, offset = number % SPAN - WINDOW;
    const bool is_inside = unsigned(time + offset) < unsigned(symbols);
    return value < VALUES ? (is_inside ? here[offset * VALUES + value] : 0)
                          : value == VALUES && !is_inside;
}

// From [count, VALUES] to [count, FEATURES], where every `symbols` rows are a block.
extern "C" __global__ void __launch_bounds__(32 * TEAMS) read_windows(
    int64 count, int64 symbols, const float* __restrict__ values, const uint2* __restrict__ weights,
    const float* __restrict__ biases, float* __restrict__ outputs
) {
    const Network network = {kept_near<Network::WEIGHTS>(weights), biases};
    const int64 warp = int64(blockIdx.x) * TEAMS + warp_number();
    for (int64 base = warp * 8 * ROWS; base < count; base += int64(gridDim.x) * TEAMS * 8 * ROWS) {
        const int64 first = base + lane_number() / 4;
        Network::Inputs windows;
        UNROLL for (int row = 0; row < ROWS; row++) {
            const int64 place = min(first + 8 * row, count - 1);
            const int time = unsigned(place) % unsigned(symbols);
            UNROLL for (int eighth = 0; eighth < Network::EIGHTHS; eighth++) {
                const float* here = values + place * VALUES;
                const int number = 8 * eighth + first_of_pair();
                windows.set(
                    row, eighth, input(here, time, symbols, number),
                    input(here, time, symbols, number + 1)
                );
            }
        }
        const Network::Hidden hidden = network.hidden(windows);
        UNROLL_BY(2) for (int eighth = 0; 8 * eighth < FEATURES; eighth++) {
            Sums<ROWS / 2> sums = network.outputs(hidden, eighth);
            UNROLL for (int i = 0; i < 2 * ROWS; i++) {
                const int64 place = first + i / 2 * 8;
                const int number = 8 * eighth + first_of_pair() + i % 2;
                if (place < count && number < FEATURES)
                    outputs[place * FEATURES + number] = sums.at(i / 2, i % 2);
            }
        }
    }
}
