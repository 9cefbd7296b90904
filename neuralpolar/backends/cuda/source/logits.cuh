// The arithmetic of `LLR`. It stays in 32 bits, since min-sum must work at any scale.
#include "primitives.cuh"

enum Rule { exact, minsum, minsum8 };

template <Rule RULE> struct Logit {
    static constexpr bool IS_EXACT = RULE == exact;

    DEVICE static float embedded(float logit) {
        const float surest = RULE == minsum8 ? SUREST_ROUNDED : CERTAIN;
        logit = fminf(fmaxf(logit, -surest), surest);
        return RULE == minsum8 ? rintf(logit * STEPS_IN_A_LOGIT) / STEPS_IN_A_LOGIT : logit;
    }

    DEVICE static float check_node(float left, float right) {
        float magnitude = fminf(fabsf(left), fabsf(right));
        if constexpr (IS_EXACT) magnitude = box_plus(magnitude, fmaxf(fabsf(left), fabsf(right)));
        return copysignf(
            magnitude, -left * right
        );  // the sign is right even if the product overflows
    }

    DEVICE static float bit_node(float left, float right, unsigned bit) {
        return saturated(right + negated_if(left, bit));
    }

    DEVICE static float saturated(float sum) {
        return RULE == minsum8 ? fminf(fmaxf(sum, -SUREST_ROUNDED), SUREST_ROUNDED) : sum;
    }

    // It is never negative, so the bits of costs sort as the costs do.
    DEVICE static float cost(float against) {
        return IS_EXACT ? fmaxf(against, 0.f) + cost_of_the_likelier(against) : fmaxf(against, 0.f);
    }

    DEVICE static float cost_of_the_likelier(float logit) {
        return IS_EXACT ? fabsf(__logf(1 + __expf(-fabsf(logit)))) : 0;
    }

    // The usual form has an absolute error of 1e-7, which would swamp the logits of bad bit
    // channels. So small results are low tanh(high / 2), which takes the same division.
    DEVICE static float box_plus(float low, float high) {
        const float small = 1.f / 32, of_sum = __expf(-low - high), of_gap = __expf(low - high);
        const bool is_small = low < small;
        const float of_high = 0.5f * (of_sum + of_gap);  // if low is small
        const float ratio =
            __fdividef(1 + (is_small ? -of_high : of_sum), 1 + (is_small ? of_high : of_gap));
        const float slope = high < small ? 0.5f * high : ratio;
        return fminf(low, fmaxf(is_small ? low * slope : low + __logf(ratio), FAINTEST));
    }
};
