// A team of THREADS threads walks SLOTS paths: GROUP of them for each of its FRAMES frames.
//
// Thread t takes the decisions of slot t % SLOTS. Threads of the same slot agree on all of them,
// and the first one writes. F and G are shared out among all threads, so a long node or a wide
// embedding keeps the team busy even with one path.
#include "bits.cuh"

constexpr int FRAMES = SLOTS / GROUP;
static_assert(SLOTS <= THREADS && SLOTS % GROUP == 0 && 1 << TOP == N && TOP <= 16, "");

// The node over u[start : start + 2^level]. `chunk` is its size, or 32 if that is less.
struct Node {
    int level, start, chunk;
    DEVICE int size() const { return 1 << level; }
    DEVICE int end() const { return start + size(); }
};

// A fork moves no embeddings. Instead a path notes, for each level, the slot that holds its own.
struct alignas(16) Owners {
    unsigned char at[16];
};

struct alignas(16) Exchange {
    unsigned keys[2 * SLOTS < 4 ? 4 : 2 * SLOTS];
    Owners owners[SLOTS];
    float costs[2 * SLOTS], outputs[2 * SLOTS];
    unsigned values[SLOTS];
};

struct Team {
    Exchange& shared;
    unsigned* codewords;  // [WORDS, SLOTS]: the partial sums
    unsigned* frozen;     // [WORDS, FRAMES]: v, with zeros in the free bits
    int64 first_frame, frames;

    DEVICE static unsigned thread() { return threadIdx.x % THREADS; }
    DEVICE static int slot() { return threadIdx.x % SLOTS; }
    DEVICE static bool is_writer() { return thread() < SLOTS; }

    // A team that is short of frames repeats the last one.
    DEVICE int64 frame(int number) const { return min(first_frame + number, frames - 1); }

    // The root is [N, FRAMES] in natural order. This is the place of such an item in the inputs.
    DEVICE int64 input_place(unsigned item) const {
        return frame(item % FRAMES) * N + by_time(item) / FRAMES;
    }

    // The item that comes at this turn, if the inputs are read as they lie. It is its own inverse.
    DEVICE static unsigned by_time(unsigned turn) {
        if constexpr (!IS_REVERSED || !TOP) return turn;
        return (__brev(turn / FRAMES) >> (32 - TOP) % 32) * FRAMES + turn % FRAMES;
    }

    DEVICE unsigned& word(int slot, int position) const {
        return codewords[(position >> 5) * SLOTS + slot];
    }
    DEVICE unsigned bits_from(int slot, int position) const {
        return word(slot, position) >> (position & 31);
    }
    DEVICE int owner(int slot, int level) const {
        return level == TOP ? slot / GROUP : shared.owners[slot].at[level];
    }

    DEVICE static bool any(bool value) {
        if constexpr (SLOTS <= 32) return __any_sync(ALL_LANES, value);
        else return __syncthreads_or(value);
    }

    DEVICE unsigned value_of(int other, unsigned value) const {
        if constexpr (SLOTS <= 32) return __shfl_sync(ALL_LANES, value, other);
        shared.values[slot()] = value;
        synchronise();
        value = shared.values[other];
        synchronise();
        return value;
    }

    DEVICE unsigned least_in_frame(unsigned value) const {
        if constexpr (GROUP == 1) return value;
        if constexpr (GROUP < SLOTS) return across_lanes<1, GROUP>(value, Least());
        value = least_in_warp(value);
        if constexpr (SLOTS > 32)
            value = least_in_warp(value_of(32 * lane_number() % SLOTS, value));
        return value;
    }
};

// The items of one node, for all paths.
template <class Item> struct Rows {
    Item* first;
    int stride;
    DEVICE Item& at(int position, int slot) const { return first[position * stride + slot]; }
};

// A node of size s lies at the rows from s to 2s. The first NEAR_ROWS are in shared memory.
template <class Item, int NEAR_BYTES> struct Store {
    static constexpr int NEAR_ROWS =
        NEAR_BYTES / (SLOTS * sizeof(Item)) < N ? NEAR_BYTES / (SLOTS * sizeof(Item)) : N;
    static constexpr int64 BYTES = (int64(N) * (SLOTS + FRAMES) * sizeof(Item) + 127) / 128 * 128;
    Item *far, *near;

    DEVICE explicit Store(char* workspace)
        : far(reinterpret_cast<Item*>(workspace)), near(nullptr) {
        if constexpr (NEAR_ROWS > 1) {
            __shared__ Item items[TEAMS][NEAR_ROWS * SLOTS];
            near = items[threadIdx.x / THREADS];
        }
    }

    DEVICE static bool is_near(int level) { return 2 << level <= NEAR_ROWS; }
    DEVICE Rows<Item> node(int level) const {
        return {(is_near(level) ? near : far) + (SLOTS << level), level == TOP ? FRAMES : SLOTS};
    }

    // Each call tells the compiler the stride, and in which memory it reads.
    template <class Nodes>
    DEVICE void descend(const Team& team, Node parent, bool is_second) const {
        const int level = parent.level;
        if (level == TOP)
            Nodes::join(team, {TOP, 0}, is_second, node(TOP), node(TOP ? TOP - 1 : 0).first);
        else if (is_near(level))
            Nodes::join(
                team, parent, is_second, {near + (SLOTS << level), SLOTS},
                near + (SLOTS << level) / 2
            );
        else
            Nodes::join(
                team, parent, is_second, {far + (SLOTS << level), SLOTS}, node(level - 1).first
            );
    }

    // After `descend`: beside a position that was not sent, the child takes the other one as it is.
    DEVICE void pass_over(const Team& team, Node parent, bool is_second, const bool* absent) const {
        const int half = parent.size() / 2, kept = is_second ? half : 0;
        ROLLED for (int item = team.thread(); item < half * SLOTS; item += THREADS) {
            const int position = item / SLOTS, owner = team.owner(item % SLOTS, parent.level);
            if (absent[parent.start + half - kept + position])
                node(parent.level - 1).first[item] = node(parent.level).at(kept + position, owner);
        }
    }
};

// What E has made of y, and the networks. Each kind of node takes what it needs.
struct Operands {
    const float* inputs;
    float gain;
    const float* carried;
    const uint2* weights;
    const float* biases;
    const bool* absent;
};

// Stands in for the logits of a node, where that is always a single bit.
struct OneLogit {
    float logit;
    DEVICE float operator[](int) const { return logit; }
};
