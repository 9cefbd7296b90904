// Add the wrong frames and the wrong bits of [frames, k] to the two totals.
#include "primitives.cuh"

extern "C" __global__ void __launch_bounds__(32 * TEAMS) count_errors(
    int64 frames, int64 k, const char* __restrict__ decoded, const char* __restrict__ sent,
    uint64* totals
) {
    uint64 wrong_frames = 0, wrong_bits = 0;
    for (int64 frame = int64(blockIdx.x) * TEAMS + warp_number(); frame < frames;
         frame += gridDim.x * TEAMS) {
        unsigned wrong = 0;
        UNROLL_BY(8) for (int i = lane_number(); i < k; i += 32)
            wrong += decoded[frame * k + i] != sent[frame * k + i];
        wrong = across_lanes<1, 32>(wrong, Sum());
        wrong_frames += wrong > 0, wrong_bits += wrong;
    }
    if (lane_number() == 0 && wrong_frames)
        atomicAdd(totals, wrong_frames), atomicAdd(totals + 1, wrong_bits);
}
