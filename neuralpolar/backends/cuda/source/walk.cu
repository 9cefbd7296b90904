// The successive walk of any program, for any nodes. All threads run the same steps.
//
// The grid is no larger than the device holds at once. Each team keeps its own part of the
// workspace, and takes frames until none are left.
#include "logit_nodes.cuh"
#include "network_nodes.cuh"
#include "paths.cuh"
#include "trellis_nodes.cuh"

using Nodes = NODES;
constexpr int PACKED_WORDS = WORDS * (SLOTS + FRAMES);
static_assert(
    WORKSPACE >= Nodes::BYTES + 4 * PACKED_WORDS && WORKSPACE % 128 == 0, "see layout.py"
);

DEVICE unsigned* packed_bits(char* workspace) {
    if constexpr (PACKED_WORDS > 512) return reinterpret_cast<unsigned*>(workspace + Nodes::BYTES);
    else {
        __shared__ unsigned words[TEAMS][PACKED_WORDS];
        return words[threadIdx.x / THREADS];
    }
}

DEVICE void read_frozen(const Team& team, const char* values, int64 stride, const int* columns) {
    UNROLL_BY(4) for (int item = team.thread() / 32; item < WORDS * FRAMES; item += THREADS / 32) {
        const int row = item / FRAMES * 32 + lane_number(), column = row < N ? columns[row] : -1;
        const bool bit = column >= 0 && values[team.frame(item % FRAMES) * stride + column];
        const unsigned word = __ballot_sync(ALL_LANES, bit);
        if (lane_number() == 0) team.frozen[item] = word;
    }
}

struct Walk {
    Path<Nodes> path;
    float* error_logits;  // where a genie's thread reports, or null
    bool is_nan;

    DEVICE void decide(int operation, Node node) {
        const auto logits = path.nodes.logits(path.team, node);
        if constexpr (!Nodes::HAS_SPECIAL_NODES) is_nan |= logits[0] != logits[0];
        if constexpr (IS_GENIE) {
            const unsigned bit = path.frozen_bits(node, node.start, path.pending);
            if (error_logits) error_logits[node.start] = negated_if(logits[0], bit);
            path.put(node, node.start, bit);
        } else if (operation == FROZEN || (node.level && operation == REPETITION)) {
            path.decide_repetition(node, logits, node.level && operation == REPETITION);
        } else {
            path.decide_free(node, logits, node.level > 1 && operation == PARITY);
        }
    }

    DEVICE void pass(int operation, Node node) const {
        const Team& team = path.team;
        if (operation == COMBINE) return path.combine(node);
        path.nodes.descend(team, node, operation == BIT);
        if (LIST > 1 && team.is_writer())
            team.shared.owners[team.slot()].at[node.level - 1] = team.slot();
    }

    // All this code must fit in the processor's 32 kB for instructions, so no level has its own.
    DEVICE void take(int operation, int level, int start) {
        constexpr bool HAS_LONG_LEAVES = Nodes::HAS_SPECIAL_NODES && !IS_GENIE;
        const Node node = {level, start, min(1 << level, 32)}, bit = {0, start, 1};
        if (TOP && operation <= COMBINE) return pass(operation, node);
        if (operation == KNOWN) path.freeze(node);
        else decide(operation, HAS_LONG_LEAVES ? node : bit);
        if constexpr (IS_DEPENDENT) path.note(node);
    }

    DEVICE void run(const unsigned* steps, int count) {
        const Team& team = path.team;
        if (team.is_writer())
            UNROLL for (int level = 0; level < 16; level++)
                team.shared.owners[team.slot()].at[level] = team.slot();
        unsigned next = steps[0];
        ROLLED for (int i = 1; i <= count; i++) {
            const unsigned step = next;
            next = steps[min(i, count - 1)];
            synchronise();
            take(step & 15, step >> 4 & 31, step >> 9);
        }
        synchronise();
    }
};

// Turn each path's codeword into the bits that hold its message.
DEVICE void undo_encoding(const Team& team, const Dependence* dependence) {
    if constexpr (!IS_SYSTEMATIC) transform<SLOTS>(team.codewords, WORDS);
    if constexpr (IS_DEPENDENT) {
        Register pending;
        for (int position = 0; team.is_writer() && position < N; position += 32) {
            unsigned& word = team.word(team.slot(), position);
            word = convolved<true>(word, min(N, 32), dependence + position, pending);
        }
        synchronise();
    }
}

DEVICE bool fails_crc(const Team& team, const unsigned* checks, const char* mask) {
    constexpr int STRIDE = SLOTS < 32 ? SLOTS : 32;
    unsigned wrong = 0;
    ROLLED for (int check = 0; check < CRC; check++) {
        unsigned sum = 0;
        UNROLL_BY(4) for (int i = lane_number() / STRIDE; i < WORDS; i += 32 / STRIDE)
            sum ^= team.word(team.slot(), 32 * i) & checks[check * WORDS + i];
        wrong |= __popc(across_lanes<STRIDE, 32>(sum, Xor())) ^ mask[check];
    }
    return wrong & 1;
}

// The first arguments are as for sc.cu. A genie takes x for the frozen values, and gives in place
// of the messages the logit against each bit of u.
extern "C" __global__ void __launch_bounds__(THREADS * TEAMS) decode(
    int64 frames, const char* __restrict__ frozen, int64 frozen_stride, char* __restrict__ messages,
    bool* __restrict__ passed, int* __restrict__ saw_nan, const int* __restrict__ frozen_columns,
    int64 frozen_count, const int* __restrict__ info_rows, int64 k,
    const unsigned* __restrict__ checks, const float* __restrict__ inputs, uint64 gain,
    const float* __restrict__ carried, const uint2* __restrict__ weights,
    const float* __restrict__ biases, const unsigned* __restrict__ steps, int64 step_count,
    const Dependence* __restrict__ dependence, const bool* __restrict__ absent, char* workspace
) {
    __shared__ Exchange exchanges[TEAMS];
    const int64 number = int64(blockIdx.x) * TEAMS + (TEAMS > 1 ? warp_number() : 0);
    workspace += number * WORKSPACE;
    const Nodes nodes(
        workspace, Operands{inputs, float_argument(gain), carried, weights, biases, absent}
    );
    unsigned* packed = packed_bits(workspace);
    Team team = {
        exchanges[threadIdx.x / THREADS], packed, packed + WORDS * SLOTS, number * FRAMES, frames
    };
    for (; team.first_frame < frames; team.first_frame += int64(gridDim.x) * TEAMS * FRAMES) {
        synchronise();
        if (frozen_stride || team.first_frame == number * FRAMES)
            read_frozen(team, frozen, frozen_stride, frozen_columns);
        if constexpr (IS_GENIE) transform<FRAMES>(team.frozen, WORDS);
        if (N < 32 && team.is_writer()) team.word(team.slot(), 0) = 0;
        const int64 frame = team.first_frame + team.slot() / GROUP;
        const bool reports = team.is_writer() && team.slot() % GROUP == 0 && frame < frames;
        float* error_logits =
            IS_GENIE && reports ? reinterpret_cast<float*>(messages) + frame * N : nullptr;
        Walk walk = {{team, nodes, dependence}, error_logits, nodes.embed(team)};
        walk.run(steps, step_count);
        if (walk.is_nan) *saw_nan = 1;
        if constexpr (IS_GENIE) continue;

        // The best path that passes wins, or else the best one.
        undo_encoding(team, dependence);
        const char* mask = frozen + team.frame(team.slot() / GROUP) * frozen_stride + frozen_count;
        bool may_try = CRC_PATHS == LIST;
        ROLLED for (int rank = 0; CRC_PATHS < LIST && rank < CRC_PATHS; rank++) {
            const unsigned cost = may_try ? ~0u : __float_as_uint(walk.path.cost),
                           least = team.least_in_frame(cost);
            may_try |= team.least_in_frame(cost == least ? team.slot() : ~0u) == team.slot();
        }
        const bool is_alive = may_try && walk.path.cost < walk.path.infinity();
        const unsigned failure = fails_crc(team, checks, mask) || !is_alive ? SIGN : 0;
        const unsigned key = failure | __float_as_uint(walk.path.cost),
                       best = team.least_in_frame(key);
        const unsigned winner = team.least_in_frame(key == best ? team.slot() : ~0u);
        if (reports) team.shared.values[team.slot() / GROUP] = winner, passed[frame] = best < SIGN;
        synchronise();
        ROLLED for (int i = 0; i < FRAMES && team.first_frame + i < frames; i++) {
            char* message = messages + (team.first_frame + i) * k;
            const int slot = team.shared.values[i];
            for (int j = team.thread(); j < k; j += THREADS)
                message[j] = team.bits_from(slot, info_rows[j]) & 1;
        }
    }
}
