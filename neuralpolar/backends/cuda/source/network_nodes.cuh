// E's last step, F, G and H of `NSC`, for a team. A warp takes TILES tiles of 16 rows at once.
//
// An embedding has FEATURES numbers, padded with zeros to WIDTH. They have unit mean square, so 16
// bits can hold them. `Carried` is the exact arithmetic beside them, which stays in 32 bits.
// If IS_MATCHED, `absent` marks the rows that were not sent. Their logit is ABSENT_LOGIT.
#include "logits.cuh"
#include "perceptron.cuh"
#include "team.cuh"

struct NothingCarried {
    static constexpr int64 BYTES = 0;
    DEVICE NothingCarried(char*, Operands) {}
    DEVICE bool embed(const Team&) const { return false; }
    DEVICE void descend(const Team&, Node, bool) const {}
    DEVICE OneLogit logits(const Team&, Node) const { return {0}; }
};

template <int FEATURES, int WIDTH, int HIDDEN, int LAYERS, int TILES, class Carried>
struct NetworkNodes {
    static constexpr int EIGHTHS = WIDTH / 8, ROWS = 2 * TILES;
    static constexpr float LARGEST = 1024;  // of what a user's E gives, so that no layer overflows
    struct alignas(8) Share {
        unsigned pairs[EIGHTHS];
    };  // a lane's part of an embedding
    struct Embedding {
        Share shares[4];
    };

    using Joining = Perceptron<2 * WIDTH, HIDDEN, LAYERS, WIDTH, TILES, 1>;
    using Deciding = Perceptron<WIDTH, HIDDEN, 1, 8, TILES, 1>;
    using Arithmetic = Logit<exact>;
    using Storage = Store<Embedding, 0>;
    static constexpr bool HAS_SPECIAL_NODES = false;
    static constexpr int64 BYTES = Storage::BYTES + Carried::BYTES;

    Storage store;
    Carried carried;
    const float* inputs;
    const uint2* weights;  // of F, G and H in turn
    const float* biases;
    const bool* absent;

    DEVICE NetworkNodes(char* workspace, Operands operands)
        : store(workspace),
          carried(workspace + Storage::BYTES, Operands{operands.carried, 1}),
          inputs(operands.inputs),
          weights(kept_near<2 * Joining::WEIGHTS + Deciding::WEIGHTS>(operands.weights)),
          biases(operands.biases),
          absent(operands.absent) {}

    // Call work(item of this lane's first row) until `count` items are done. Its rows are 8 apart.
    template <class Work> DEVICE static void for_each(int count, Work work) {
        ROLLED for (
            int base = Team::thread() / 32 * 16 * TILES; base < count; base += THREADS / 2 * TILES
        )
            work(base + lane_number() / 4);
    }

    // It returns the factor that normalises them, which is positive unless a value is not finite.
    template <bool IS_NORMALISED = true>
    DEVICE static float keep(const float (&values)[EIGHTHS][2], Embedding& embedding, bool is_inside) {
        float square = 0;
        UNROLL for (int i = 0; i < 2 * EIGHTHS; i++)
            square += values[i / 2][i % 2] * values[i / 2][i % 2];
        const float factor = rsqrtf(across_lanes<1, 4>(square, Sum()) * (1.f / FEATURES) + EPSILON);
        const auto scaled = [&](float value) {
            return IS_NORMALISED ? factor * value : fminf(fmaxf(value, -LARGEST), LARGEST);
        };
        Share share;
        UNROLL for (int i = 0; i < EIGHTHS; i++)
            share.pairs[i] = half_pair(scaled(values[i][0]), scaled(values[i][1]));
        if (is_inside) embedding.shares[threadIdx.x % 4] = share;
        return factor;
    }

    // G negates the first half of the left embedding where the bit is 1.
    template <class Inputs>
    DEVICE static void load(
        const Embedding& embedding, Inputs& inputs, int row, int offset, unsigned negates
    ) {
        const Share share = embedding.shares[threadIdx.x % 4];
        UNROLL for (int eighth = 0; eighth < EIGHTHS; eighth++) {
            const int beyond = (FEATURES + 1) / 2 - 8 * eighth - first_of_pair();
            const unsigned signs = negates * (beyond > 1 ? 0x80008000u : beyond > 0 ? 0x8000u : 0);
            inputs.pair(row, offset + eighth) = share.pairs[eighth] ^ signs;
        }
    }

    DEVICE bool embed(const Team& team) const {
        bool is_nan = carried.embed(team);
        for_each(N * FRAMES, [&](int first) {
            UNROLL for (int row = 0; row < ROWS; row++) {
                const int turn = first + 8 * row, item = team.by_time(min(turn, N * FRAMES - 1));
                const float* features = inputs + team.input_place(item) * FEATURES;
                float values[EIGHTHS][2];
                UNROLL for (int i = 0; i < 2 * EIGHTHS; i++) {
                    const int feature = i / 2 * 8 + first_of_pair() + i % 2;
                    values[i / 2][i % 2] = feature < FEATURES ? features[feature] : 0;
                }
                Embedding& root = store.node(TOP).first[item];
                is_nan |= !(keep<NORMALISES>(values, root, turn < N * FRAMES) > 0);
            }
        });
        return is_nan;
    }

    DEVICE void descend(const Team& team, Node parent, bool is_second) const {
        carried.descend(team, parent, is_second);
        const Joining network = {
            weights + is_second * Joining::WEIGHTS, biases + is_second * Joining::BIASES
        };
        const Rows<Embedding> from = store.node(parent.level);
        const int half = parent.size() / 2, count = half * SLOTS;
        for_each(count, [&](int first) {
            typename Joining::Inputs pairs;
            unsigned bits = 0;
            UNROLL for (int row = 0; row < ROWS; row++) {
                const unsigned item = min(first + 8 * row, count - 1), position = item / SLOTS,
                               slot = item % SLOTS;
                const int owner = team.owner(slot, parent.level);
                const unsigned bit =
                    is_second ? team.bits_from(slot, parent.start + position) & 1 : 0;
                load(from.at(position, owner), pairs, row, 0, bit);
                load(from.at(position + half, owner), pairs, row, EIGHTHS, 0);
                bits |= bit << row;
            }
            const typename Joining::Hidden hidden = network.hidden(pairs, bits);
            float values[ROWS][EIGHTHS][2];
            UNROLL for (int eighth = 0; eighth < EIGHTHS; eighth++) {
                Sums<TILES> sums = network.outputs(hidden, eighth);
                UNROLL for (int i = 0; i < 2 * ROWS; i++)
                    values[i / 2][eighth][i % 2] = sums.at(i / 2, i % 2);
            }
            UNROLL for (int row = 0; row < ROWS; row++) {
                const int item = first + 8 * row;
                Embedding& child = store.node(parent.level - 1).first[min(item, count - 1)];
                keep(values[row], child, item < count);
            }
        });
        if constexpr (IS_MATCHED) {
            synchronise();
            store.pass_over(team, parent, is_second, absent);
            if constexpr (Carried::BYTES > 0)
                carried.store.pass_over(team, parent, is_second, absent);
        }
    }

    DEVICE OneLogit logits(const Team& team, Node leaf) const {
        if (IS_MATCHED && absent[leaf.start]) return {ABSENT_LOGIT};
        const float exact_logit = carried.logits(team, leaf)[0];
        const Deciding network = {weights + 2 * Joining::WEIGHTS, biases + 2 * Joining::BIASES};
        synchronise();
        for_each(SLOTS, [&](int first) {
            typename Deciding::Inputs leaves;
            UNROLL for (int row = 0; row < ROWS; row++)
                load(
                    store.node(0).at(0, team.owner(min(first + 8 * row, SLOTS - 1), 0)), leaves,
                    row, 0, 0
                );
            Sums<TILES> sums = network.outputs(network.hidden(leaves), 0);
            UNROLL for (int i = 0; i < 2 * ROWS; i++) {
                const int slot = first + i / 2 * 8;
                if (slot < SLOTS && first_of_pair() == 0)
                    team.shared.outputs[2 * slot + i % 2] = sums.at(i / 2, i % 2);
            }
        });
        synchronise();
        const float* outputs = team.shared.outputs + 2 * team.slot();
        if constexpr (Carried::BYTES == 0) return {outputs[0]};
        else return {outputs[0] + __fdividef(2.f, 1 + __expf(-outputs[1])) * exact_logit};
    }
};
