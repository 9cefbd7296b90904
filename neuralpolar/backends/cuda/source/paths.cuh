// The decisions of one path in a list of LIST, as the tensor path's policies take them.
//
// A frame has GROUP slots, a power of two. Those that hold no path have an infinite cost. A leaf
// leaves its codeword in the path's own slot.
#include "team.cuh"

template <class Nodes> struct Path {
    using Arithmetic = typename Nodes::Arithmetic;
    // The lanes of one slot share the positions of a special node.
    static constexpr int STRIDE = Nodes::HAS_SPECIAL_NODES && SLOTS < 32 ? SLOTS : 32,
                         PARTS = 32 / STRIDE;

    struct Fork {
        bool has_happened, is_flipped;
        int origin;
    };

    const Team& team;
    const Nodes& nodes;
    const Dependence* dependence;
    float cost = number() ? infinity() : 0;
    Register pending = {};

    DEVICE static float infinity() { return __uint_as_float(0x7f800000u); }
    DEVICE static int number() { return threadIdx.x % GROUP; }
    DEVICE static int part() { return lane_number() / STRIDE; }

    // Each of these takes up to 32 bits of a node, from `position` on.
    DEVICE unsigned get(Node node, int position) const {
        return team.bits_from(team.slot(), position) & low_bits(node.chunk);
    }

    DEVICE void put(Node node, int position, unsigned bits) const {
        if (!team.is_writer()) return;
        unsigned& word = team.word(team.slot(), position);
        word = (word & ~(low_bits(node.chunk) << (position & 31))) | bits << (position & 31);
    }

    DEVICE void flip(int position, unsigned bits) const {
        if (team.is_writer()) team.word(team.slot(), position) ^= bits << (position & 31);
    }

    // Those of u, if the free bits of v are zero.
    DEVICE unsigned frozen_bits(Node node, int position, Register& state) const {
        const unsigned word = team.frozen[(position >> 5) * FRAMES + team.slot() / GROUP];
        const unsigned v = word >> (position & 31) & low_bits(node.chunk);
        return IS_DEPENDENT ? convolved<false>(v, node.chunk, dependence + position, state) : v;
    }

    DEVICE void transform_if_long(Node node) const {
        if (node.level > 5) transform<SLOTS>(&team.word(0, node.start), node.size() / 32);
    }

    DEVICE static unsigned transformed_if_short(Node node, unsigned bits) {
        return node.level == 0 || node.level > 5 ? bits : transformed(bits);
    }

    DEVICE void freeze(Node node) const {
        Register state = pending;
        ROLLED for (int position = node.start; position < node.end(); position += 32)
            put(node, position, transformed_if_short(node, frozen_bits(node, position, state)));
        transform_if_long(node);
    }

    // Take a decided node into the register.
    DEVICE void note(Node node) {
        synchronise();
        transform_if_long(node);
        ROLLED for (int position = node.start; position < node.end(); position += 32) {
            const unsigned u = transformed_if_short(node, get(node, position));
            convolved<true>(u, node.chunk, dependence + position, pending);
        }
        transform_if_long(node);
    }

    // The first child was whole when the second began, so it lies with the owner of that level.
    DEVICE void combine(Node node) const {
        const int half = node.size() / 2;
        if (node.level <= 5) {
            if (team.is_writer())
                flip(node.start, team.bits_from(team.slot(), node.start + half) & low_bits(half));
            return;
        }
        const int slot = team.slot(), owner = team.owner(slot, node.level - 1);
        ROLLED for (int base = 0; base < half; base += THREADS / SLOTS * 32) {
            const int offset = base + team.thread() / SLOTS * 32, position = node.start + offset;
            const unsigned sum =
                offset < half ? team.word(owner, position) ^ team.word(slot, position + half) : 0;
            if constexpr (LIST > 1) synchronise();
            if (offset < half) team.word(slot, position) = sum;
        }
    }

    // Let each path stay, or flip at an extra cost, and keep the best. Ties go to those that stay.
    DEVICE Fork fork(Node node, float extra) {
        cost -= __uint_as_float(team.least_in_frame(__float_as_uint(cost)));
        const unsigned stay = __float_as_uint(cost), flipped = __float_as_uint(cost + extra);
        const unsigned worst = ~team.least_in_frame(number() < LIST ? ~stay : ~0u);
        if (!team.any(flipped < worst)) return {};  // as for most bits
        // The order of a frame's paths breaks ties, so other frames must not change it.
        const bool changes = FRAMES == 1 || team.least_in_frame(flipped) < worst;

        Exchange& shared = team.shared;
        const int first = team.slot() - number();
        if (team.is_writer()) {
            UNROLL for (int is_flipped = 0; is_flipped < 2; is_flipped++) {
                const unsigned bits = is_flipped ? flipped : stay,
                               candidate = is_flipped * GROUP + number();
                shared.costs[2 * first + candidate] = __uint_as_float(bits);
                shared.keys[2 * first + candidate] = (bits & -(2 * GROUP)) | candidate;
            }
        }
        synchronise();
        UNROLL for (int done = 0; done < 2 * SLOTS; done += THREADS) {
            const int i = (done + team.thread()) % (2 * SLOTS), base = i & -(2 * GROUP);
            const unsigned key = shared.keys[i];
            int rank = 0;
            UNROLL_BY(4) for (int j = 0; j < GROUP / 2; j++) {
                const uint4 others = reinterpret_cast<const uint4*>(shared.keys + base)[j];
                rank += (others.x < key) + (others.y < key) + (others.z < key) + (others.w < key);
            }
            if (rank < GROUP && done + team.thread() < 2 * SLOTS)
                shared.values[base / 2 + rank] = i - base;
        }
        synchronise();
        const int candidate = changes ? shared.values[team.slot()] : number(),
                  origin = first + candidate % GROUP;
        cost = number() < LIST ? shared.costs[2 * first + candidate] : infinity();
        const Owners owners = shared.owners[origin];
        ROLLED for (int position = node.start; position < node.end(); position += 32) {
            const unsigned word = team.word(origin, position);
            synchronise();
            if (team.is_writer()) team.word(team.slot(), position) = word;
        }
        if (team.is_writer()) shared.owners[team.slot()] = owners;
        synchronise();
        if constexpr (IS_DEPENDENT)
            for (unsigned& word : pending.words) word = team.value_of(origin, word);
        return {true, candidate >= GROUP, origin};
    }

    // Call visit(place in the chunk, logit) for this lane's share of the chunk at `base`.
    template <class Logits, class Visit>
    DEVICE static void for_share(Node node, Logits logits, int base, Visit visit) {
        UNROLL_BY((PARTS == 1 ? 4 : 1)) for (int place = part(); place < node.chunk; place += PARTS)
            visit(place, logits[base + place]);
    }

    // A frozen node, or one whose last bit is free.
    template <class Logits> DEVICE void decide_repetition(Node node, Logits logits, bool is_free) {
        freeze(node);
        synchronise();
        // Both costs are summed, since a certain bit would swamp paid - balance.
        float paid = 0, paid_if_flipped = 0, balance = 0;
        ROLLED for (int base = 0; base < node.size(); base += 32) {
            const unsigned bits = team.bits_from(team.slot(), node.start + base);
            for_share(node, logits, base, [&](int place, float logit) {
                const float against = negated_if(logit, bits >> place);
                balance += against;
                paid += Arithmetic::cost(against);
                paid_if_flipped += Arithmetic::cost(-against);
            });
        }
        if (is_free) balance = across_lanes<STRIDE, 32>(balance, Sum());
        bool is_flipped = is_free && balance > 0;
        if constexpr (LIST > 1)
            cost += across_lanes<STRIDE, 32>(is_flipped ? paid_if_flipped : paid, Sum());
        if (!is_free) return;
        synchronise();
        if constexpr (LIST > 1) {
            const Fork choice = fork(node, fabsf(balance));
            if (choice.has_happened)
                is_flipped = team.value_of(choice.origin, is_flipped) ^ choice.is_flipped;
        }
        ROLLED for (int position = node.start; is_flipped && position < node.end(); position += 32)
            flip(position, low_bits(node.chunk));
    }

    // The least key that is `floor` or more. A key is a magnitude that ends in its position.
    template <class Logits>
    DEVICE static unsigned weakest(Node node, Logits logits, unsigned floor) {
        unsigned least = ~0u;
        ROLLED for (int base = 0; base < node.size(); base += 32)
            for_share(node, logits, base, [&](int place, float logit) {
                const unsigned magnitude = __float_as_uint(logit) & ~SIGN & -node.size();
                least = min(least, (magnitude | (base + place)) - floor);  // lower keys wrap around
            });
        return across_lanes<STRIDE, 32>(least, Least()) + floor;
    }

    // A node whose bits are all free, or all but the first. Forks take the weakest bits in turn,
    // and a parity node keeps its parity with the very weakest.
    template <class Logits> DEVICE void decide_free(Node node, Logits logits, bool has_parity) {
        float paid = 0;
        unsigned ones = 0;
        ROLLED for (int base = 0; base < node.size(); base += 32) {
            unsigned bits = 0;
            for_share(node, logits, base, [&](int place, float logit) {
                bits |= unsigned(logit > 0) << place;
                paid += Arithmetic::cost_of_the_likelier(logit);
            });
            bits = across_lanes<STRIDE, 32>(bits, Xor());
            put(node, node.start + base, bits);
            ones ^= bits;
        }
        if constexpr (LIST > 1 && Arithmetic::IS_EXACT)
            cost += across_lanes<STRIDE, 32>(paid, Sum());

        const unsigned places = node.size() - 1;
        unsigned floor = 0;
        unsigned spare = 0;  // twice the place of the parity's bit, plus one if it is flipped
        if (has_parity) {
            Register state = pending;
            const unsigned is_wrong =
                (__popc(ones) ^ frozen_bits({0, 0, 1}, node.start, state)) & 1;
            const unsigned key = weakest(node, logits, 0);
            flip(node.start + (key & places), is_wrong);
            cost += is_wrong ? fabsf(logits[key & places]) : 0;
            floor = key + 1, spare = 2 * (key & places) + is_wrong;
        }
        ROLLED for (int rank = has_parity; rank < min(node.size(), LIST - 1 + has_parity); rank++) {
            unsigned key = node.level ? weakest(node, logits, floor) : 0;
            float extra = fabsf(logits[key & places]);
            if (has_parity) extra = fmaxf(extra + negated_if(fabsf(logits[spare / 2]), spare), 0.f);
            const Fork choice = fork(node, extra);
            if (!choice.has_happened) break;  // the stronger bits cost more still
            if (node.level) {
                key = team.value_of(choice.origin, key), floor = key + 1;
                logits = nodes.logits(team, node);
            }
            flip(node.start + (key & places), choice.is_flipped);
            if (has_parity) {
                spare = team.value_of(choice.origin, spare) ^ choice.is_flipped;
                flip(node.start + spare / 2, choice.is_flipped);
            }
        }
    }
};
