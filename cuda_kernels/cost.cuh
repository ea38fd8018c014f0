// Matching costs from descriptors, for the cost volume and for the winners.
#include "common.cuh"

// `gain` is 0 for census (Hamming distance); else descriptors are unit vectors of signed bytes.
struct Descriptors {
    const u32* __restrict__ first;
    int width, height, words, gain;

    // The costs of (x, y) at COUNT offsets from `offset` up, `dy` rows away in the other view.
    template <int COUNT>
    __device__ __forceinline__ void compare(int view, int y, int x, int dy, int offset,
                                            int (&costs)[COUNT]) const {
        const u32 pitch = width + 2 * PAD, row = clamped(y + dy, 0, height - 1);
        const u32 column = clamped(x + offset, -PAD, width) + PAD, rows = words * height;
        const u64 layer = (u64)height * pitch;
        const u32* own = first + (u64)(view * rows + y) * pitch + (u32)(x + PAD);
        const u32* other = first + (u64)((1 - view) * rows + row) * pitch + column;
        if (gain) measure<true>(own, other, layer, costs);
        else measure<false>(own, other, layer, costs);
    }

    template <bool DOT, int COUNT>
    __device__ __forceinline__ void measure(const u32* own, const u32* other, u64 layer,
                                            int (&costs)[COUNT]) const {
        const auto add = [](u32 a, u32 b, int sum) {
            return DOT ? __dp4a((int)a, (int)b, sum) : sum + __popc(a ^ b);
        };
        u32 flags[COUNT];
#pragma unroll
        for (int i = 0; i < COUNT; i++) flags[i] = other[i], costs[i] = add(*own, flags[i], 0);
#pragma unroll 1
        for (int word = 1; word < (DOT ? words : CENSUS_WORDS); word++) {
            own += layer, other += layer;
#pragma unroll
            for (int i = 0; i < COUNT; i++) costs[i] = add(*own, other[i], costs[i]);
        }
#pragma unroll
        for (int i = 0; i < COUNT; i++) {
            const int cost = DOT ? max((127 * 127 - costs[i]) * gain >> 14, 0) : costs[i];
            costs[i] = flags[i] & NO_DESCRIPTOR ? UNKNOWN_COST : min(cost, MAX_COST);
        }
    }
};
