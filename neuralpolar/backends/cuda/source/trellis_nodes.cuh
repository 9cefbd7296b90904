// E, F, G and H of `TrellisModel`, for a team.
//
// The states are padded with zeros to SIDE, a power of two. LANES threads share a section, and each
// computes the rows for some start states.
#include "logits.cuh"
#include "team.cuh"

template <int STATES, int SIDE, int LANES, int NEAR_BYTES> struct TrellisNodes {
    static constexpr int ROWS = SIDE / LANES;  // for each thread
    struct alignas(SIDE < 4 ? 4 * SIDE : 16) Row {
        float to[SIDE];
    };
    struct alignas(16) Section {
        Row from[2][SIDE];
    };
    struct Share {
        Row from[2][ROWS];
    };

    using Arithmetic = Logit<exact>;
    using Storage = Store<Section, NEAR_BYTES>;
    static constexpr bool HAS_SPECIAL_NODES = false;
    static constexpr int64 BYTES = Storage::BYTES;

    Storage store;
    const float* inputs;

    DEVICE TrellisNodes(char* workspace, Operands operands)
        : store(workspace), inputs(operands.inputs) {}

    DEVICE static int first_row() { return threadIdx.x % LANES * ROWS; }
    DEVICE static bool is_real(int row, int end) {
        return first_row() + row < STATES && end < STATES;
    }

    // Call work(item, is_inside) for `count` sections, a power of two. Every thread calls it.
    template <class Work> DEVICE static void for_each(int count, Work work) {
        ROLLED for (int base = 0; base < count; base += THREADS / LANES) {
            const unsigned item = base + Team::thread() / LANES;
            work(item & (count - 1), item < count);
        }
    }

    DEVICE static float total(const Row (&rows)[ROWS]) {
        float sum = 0;
        UNROLL for (int i = 0; i < ROWS * SIDE; i++) sum += rows[i / SIDE].to[i % SIDE];
        return across_lanes<1, LANES>(sum, Sum());
    }

    // Scale to a sum of one. It returns the factor.
    DEVICE static float store_scaled(Share share, Section& section, bool is_inside) {
        const float factor = __fdividef(1.f, total(share.from[0]) + total(share.from[1]));
        UNROLL for (int i = 0; i < 2 * ROWS; i++) {
            Row& row = share.from[i / ROWS][i % ROWS];
            UNROLL for (int end = 0; end < SIDE; end++)
                row.to[end] = is_real(i % ROWS, end) ? fmaxf(row.to[end] * factor, FLOOR) : 0;
            if (is_inside) section.from[i / ROWS][first_row() + i % ROWS] = row;
        }
        return factor;
    }

    DEVICE bool embed(const Team& team) const {
        bool is_nan = false;
        for_each(N * FRAMES, [&](unsigned turn, bool is_inside) {
            const unsigned item = team.by_time(turn);
            const float* logs =
                inputs + team.input_place(item) * (2 * STATES * STATES) + first_row() * STATES;
            Share share;
            float most = IMPOSSIBLE;
            UNROLL for (int i = 0; i < 2 * ROWS * SIDE; i++) {
                const int bit = i / (ROWS * SIDE), row = i / SIDE % ROWS, end = i % SIDE;
                const float value =
                    is_real(row, end) ? logs[(bit * STATES + row) * STATES + end] : IMPOSSIBLE;
                is_nan |= value != value;
                most = fmaxf(most, share.from[bit][row].to[end] = fmaxf(value, IMPOSSIBLE));
            }
            most = across_lanes<1, LANES>(most, Most());
            UNROLL for (int i = 0; i < 2 * ROWS * SIDE; i++) {
                float& value = share.from[i / (ROWS * SIDE)][i / SIDE % ROWS].to[i % SIDE];
                value = is_real(i / SIDE % ROWS, i % SIDE) ? __expf(value - most) : 0;
            }
            const float factor = store_scaled(share, store.node(TOP).first[item], is_inside);
            is_nan |= factor != factor;
        });
        return is_nan;
    }

    DEVICE void descend(const Team& team, Node parent, bool is_second) const {
        store.template descend<TrellisNodes>(team, parent, is_second);
    }

    DEVICE static void join(
        const Team& team, Node parent, bool is_second, Rows<Section> from, Section* to
    ) {
        const int half = parent.size() / 2;
        for_each(half * SLOTS, [&](unsigned item, bool is_inside) {
            const int position = item / SLOTS, slot = item % SLOTS,
                      owner = team.owner(slot, parent.level);
            const Section &left = from.at(position, owner),
                          &right = from.at(position + half, owner);
            const int swap = is_second ? team.bits_from(slot, parent.start + position) & 1 : 0;
            Share aligned;
            UNROLL for (int i = 0; i < 2 * ROWS; i++)
                aligned.from[i / ROWS][i % ROWS] =
                    left.from[(i / ROWS) ^ swap][first_row() + i % ROWS];
            const Share joined =
                is_second ? product<true>(aligned, right) : product<false>(aligned, right);
            store_scaled(joined, to[item], is_inside);
        });
    }

    // With a known XOR, the result keeps the right bit. Otherwise it keeps the XOR.
    template <bool IS_KNOWN> DEVICE static Share product(const Share& left, const Section& right) {
        Share result = {};
        UNROLL for (int i = 0; i < 2 * STATES; i++) {
            const int right_bit = i / STATES, middle = i % STATES;
            const Row onward = right.from[right_bit][middle];
            UNROLL for (int j = 0; j < ROWS * STATES; j++) {
                const int row = j / STATES, end = j % STATES;
                const float same = left.from[right_bit][row].to[middle],
                            other = left.from[!right_bit][row].to[middle];
                result.from[IS_KNOWN ? right_bit : 0][row].to[end] += same * onward.to[end];
                if (!IS_KNOWN) result.from[1][row].to[end] += other * onward.to[end];
            }
        }
        return result;
    }

    DEVICE OneLogit logits(const Team& team, Node) const {
        for_each(SLOTS, [&](int slot, bool is_inside) {
            const Section& leaf = store.node(0).at(0, team.owner(slot, 0));
            Share share;
            UNROLL for (int i = 0; i < 2 * ROWS; i++)
                share.from[i / ROWS][i % ROWS] = leaf.from[i / ROWS][first_row() + i % ROWS];
            const float logit = __logf(total(share.from[1])) - __logf(total(share.from[0]));
            if (is_inside && first_row() == 0) team.shared.outputs[slot] = logit;
        });
        synchronise();
        return {team.shared.outputs[team.slot()]};
    }
};
