// E, F, G and H of `LLR`, for a team.
#include "logits.cuh"
#include "team.cuh"

template <Rule RULE, int NEAR_BYTES> struct LogitNodes {
    using Arithmetic = Logit<RULE>;
    using Storage = Store<float, NEAR_BYTES>;
    static constexpr bool HAS_SPECIAL_NODES = true;
    static constexpr int64 BYTES = Storage::BYTES;
    // A path's threads take its positions in turn, and read several pairs before they use one.
    static constexpr int SPREAD = THREADS / SLOTS, BATCH = SPREAD <= 4 ? 8 : SPREAD <= 8 ? 4 : 1;

    struct Column {
        const float* first;
        int stride;
        DEVICE float operator[](int position) const { return first[position * stride]; }
    };

    Storage store;
    Operands operands;

    DEVICE LogitNodes(char* workspace, Operands operands) : store(workspace), operands(operands) {}

    // It tells whether this thread has seen a NaN.
    DEVICE bool embed(const Team& team) const {
        bool is_nan = false;
        UNROLL_BY(4) for (int item = team.thread(); item < N * FRAMES; item += THREADS) {
            const float logit = operands.gain * operands.inputs[team.input_place(item)];
            is_nan |= logit != logit;
            store.node(TOP).first[item] = Arithmetic::embedded(logit);
        }
        return is_nan;
    }

    DEVICE void descend(const Team& team, Node parent, bool is_second) const {
        store.template descend<LogitNodes>(team, parent, is_second);
    }

    DEVICE static void join(
        const Team& team, Node parent, bool is_second, Rows<float> from, float* to
    ) {
        if (parent.size() >= 2 * BATCH * SPREAD) join_in<BATCH>(team, parent, is_second, from, to);
        else join_in<1>(team, parent, is_second, from, to);
    }

    template <int COUNT>
    DEVICE static void join_in(
        const Team& team, Node parent, bool is_second, Rows<float> from, float* to
    ) {
        const int half = parent.size() / 2, slot = team.slot(),
                  owner = team.owner(slot, parent.level);
        ROLLED for (int done = 0; done < half; done += COUNT * SPREAD) {
            const int base = done + team.thread() / SLOTS;
            if (half < SPREAD && base >= half) return;
            float left[COUNT], right[COUNT];
            UNROLL for (int i = 0; i < COUNT; i++) {
                left[i] = from.at(base + i * SPREAD, owner);
                right[i] = from.at(base + i * SPREAD + half, owner);
            }
            float* results = to + base * SLOTS + slot;
            if (is_second) {
                const unsigned bits = team.bits_from(slot, parent.start + base);
                UNROLL for (int i = 0; i < COUNT; i++)
                    results[i * THREADS] =
                        Arithmetic::bit_node(left[i], right[i], bits >> i * SPREAD);
            } else {
                UNROLL for (int i = 0; i < COUNT; i++)
                    results[i * THREADS] = Arithmetic::check_node(left[i], right[i]);
            }
        }
    }

    // Those of this thread's path.
    DEVICE Column logits(const Team& team, Node node) const {
        const Rows<float> rows = store.node(node.level);
        return {rows.first + team.owner(team.slot(), node.level), rows.stride};
    }
};
