// The source, the encoder and the channel of a simulation, with a warp for each frame.
#include "bits.cuh"
#include "channels.cuh"

using Channel = CHANNEL;
constexpr int SENT_WORDS = (LENGTH + 31) / 32 + 2;

DEVICE unsigned bit_at(const unsigned* words, int row) { return words[row >> 5] >> (row & 31) & 1; }

DEVICE void unpack(const unsigned* words, const int* rows, int count, char* bits) {
    for (int i = lane_number(); i < count; i += 32) bits[i] = bit_at(words, rows[i]);
}

DEVICE unsigned parity(const unsigned* words, const unsigned* check) {
    unsigned sum = 0;
    for (int i = lane_number(); i < WORDS; i += 32) sum ^= words[i] & check[i];
    return __popc(__ballot_sync(ALL_LANES, __popc(sum) & 1)) & 1;
}

// The bits of v in `drawn` are random, and the others are those of `fixed`. For IS_COSET the frozen
// values and the CRC are among the drawn ones, and `frozen` gets those values and the mask that
// makes the CRC right. Otherwise `fixed` holds the code's mask in the CRC's place. x may be null.
extern "C" __global__ void __launch_bounds__(32 * TEAMS) sample(
    int64 frames, int64 first, const uint64* __restrict__ key, char* __restrict__ messages,
    char* __restrict__ frozen, char* __restrict__ x, float* __restrict__ y,
    const unsigned* __restrict__ drawn, const unsigned* __restrict__ fixed,
    const int* __restrict__ info_rows, int64 k, const int* __restrict__ frozen_rows,
    int64 frozen_count, const unsigned* __restrict__ checks, const Dependence* __restrict__ dependence,
    const int* __restrict__ on_channel, const float* __restrict__ table
) {
    __shared__ unsigned all_words[TEAMS][WORDS], all_sent[TEAMS][SENT_WORDS];
    unsigned *words = all_words[threadIdx.x / 32], *sent = all_sent[threadIdx.x / 32];
    const int lane = lane_number();
    for (int64 frame = int64(blockIdx.x) * TEAMS + warp_number(); frame < frames;
         frame += gridDim.x * TEAMS) {
        const Stream stream = {*key, uint64(first + frame)};
        for (int i = lane; i < WORDS; i += 32)
            words[i] = (stream.words(FOR_BITS, i).x & drawn[i]) | fixed[i];
        synchronise();
        char* values = frozen + frame * (frozen_count + CRC);
        if constexpr (IS_COSET) unpack(words, frozen_rows, frozen_count, values);
        if constexpr (IS_SYSTEMATIC) transform<1>(words, WORDS);
        unpack(words, info_rows, k, messages + frame * k);
        for (int check = 0; check < CRC; check++) {
            const unsigned sum = parity(words, checks + check * WORDS), row = info_rows[k + check];
            if (IS_COSET && lane == 0) values[frozen_count + check] = sum;
            if constexpr (!IS_COSET) {
                synchronise();
                if (lane == 0)
                    words[row >> 5] = (words[row >> 5] & ~(1u << (row & 31))) | sum << (row & 31);
                synchronise();
            }
        }
        if constexpr (IS_DEPENDENT) {
            synchronise();
            Register pending;
            for (int i = 0; lane == 0 && i < WORDS; i++)
                words[i] = convolved<false>(words[i], min(N, 32), dependence + 32 * i, pending);
        }
        if constexpr (!IS_SYSTEMATIC) transform<1>(words, WORDS);

        const uint4 ends = stream.words(FOR_ENDS, 0);
        if (lane == 0) sent[0] = ends.x, sent[SENT_WORDS - 1] = ends.y;
        UNROLL_BY(8) for (int base = 0; base < LENGTH; base += 32) {
            const int time = base + lane;
            const unsigned word = __ballot_sync(
                ALL_LANES, time < LENGTH ? bit_at(words, on_channel[time]) : ends.z >> lane & 1
            );
            if (lane == 0) sent[1 + base / 32] = word;
        }
        synchronise();
        for (int time = lane; x && time < LENGTH; time += 32)
            x[frame * LENGTH + time] = bit_at(sent + 1, time);
        Channel::send(sent, stream, table, y + frame * Channel::VALUES);
        synchronise();
    }
}
