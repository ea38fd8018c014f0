// The weighted median of 5 x 5 pixels, with the local slope taken out. All 25 stay in registers.
#include "common.cuh"

constexpr float FULL_WEIGHT = 32.f;

// Per step: the gentler side's if both agree, and none at a wall, a ridge or a hole.
__device__ __forceinline__ float slope(float before, float centre, float after) {
    const float a = centre - before, b = after - centre;
    return a * b > 0.f ? (a > 0.f ? fminf(a, b) : fmaxf(a, b)) * 0.5f : 0.f;
}

// The least of the values with a weight of `wanted` at or below it.
__device__ __forceinline__ float quantile(const float (&values)[25], const float (&weights)[25],
                                          float wanted) {
    const float last = __int_as_float(0x7f800000);
    float sorted[32];
#pragma unroll
    for (int i = 0; i < 32; i++) sorted[i] = i < 25 ? fminf(values[i % 25], last) : last;

    // Batcher's odd-even merge sort. Once unrolled, only its 140 exchanges are left.
#pragma unroll
    for (int round = 0; round < 25; round++) {
        const int run = 1 << round / 5, reach = run >> round % 5;
#pragma unroll
        for (int i = 0; i < 25; i++) {
            const int j = i + reach;
            if (!reach || j >= 25 || (i ^ j) >= 2 * run || !(i & reach) != (reach == run)) continue;
            const float low = fminf(sorted[i], sorted[j]);
            sorted[j] = fmaxf(sorted[i], sorted[j]), sorted[i] = low;
        }
    }

    // A bisection that moves the upper half down, because registers cannot be indexed.
#pragma unroll
    for (int round = 0; round < 5; round++) {
        const int half = 16 >> round;
        float below = 0.f;
#pragma unroll
        for (int tap = 0; tap < 25; tap++)
            if (values[tap] <= sorted[half - 1]) below += weights[tap];
#pragma unroll
        for (int i = 0; i < 16; i++)
            if (i < half) sorted[i] = below < wanted ? sorted[i + half] : sorted[i];
    }
    return sorted[0];
}

extern "C" __global__ void __launch_bounds__(TILE_X* TILE_Y)
median(const float* __restrict__ offset_map, const float* __restrict__ images, int width, int height,
       int step, float fade, float blend, float left_share, float right_share,
       float* __restrict__ out) {
    const Pixel pixel(width, height);
    if (!pixel.inside) return;
    const float own = offset_map[pixel.index], centre = images[pixel.index];
    if (own != own) {
        out[pixel.index] = own;
        return;
    }

    // A warp's taps are rows of adjacent values, which its neighbours have just brought into L1.
    // One outside the image reads the pixel's own row or column instead, and gets NaN added.
    int rows[5], columns[5];
    float row_marks[5], column_marks[5];
#pragma unroll
    for (int i = 0; i < 5; i++) {
        const int reach = (i - 2) * step;
        const bool row = (u32)(pixel.y + reach) < (u32)height;
        const bool column = (u32)(pixel.x + reach) < (u32)width;
        rows[i] = row ? reach * width : 0, row_marks[i] = row ? 0.f : no_data();
        columns[i] = column ? reach : 0, column_marks[i] = column ? 0.f : no_data();
    }
    float values[25], weights[25], total = 0.f;
#pragma unroll
    for (int tap = 0; tap < 25; tap++) {
        const int row = rows[tap / 5], column = columns[tap % 5];
        const float value = (offset_map + pixel.index + row)[column];
        values[tap] = value + row_marks[tap / 5] + column_marks[tap % 5];
        const float contrast = fabsf((images + pixel.index + row)[column] - centre);
        const float weight = fmaxf(FULL_WEIGHT - floorf(contrast * fade), 1.f);
        weights[tap] = values[tap] == values[tap] ? weight : 0.f;
        total += weights[tap];
    }
    const float across = slope(values[10], own, values[14]);
    const float down = slope(values[2], own, values[22]);
    float low = own, high = own;
#pragma unroll
    for (int tap = 0; tap < 25; tap++) {
        values[tap] -= across * (float)(tap % 5 - 2) + down * (float)(tap / 5 - 2);
        low = fminf(low, values[tap]), high = fmaxf(high, values[tap]);
    }

    // Values that are all near each other are all blended, whichever is their median.
    const float wanted = total * (pixel.view ? right_share : left_share);
    const float middle = high - low > blend ? quantile(values, weights, wanted) : own;

    float moment = 0.f, near = 0.f;
#pragma unroll
    for (int tap = 0; tap < 25; tap++) {
        const float apart = values[tap] - middle;
        if (fabsf(apart) <= blend) moment += weights[tap] * apart, near += weights[tap];
    }
    out[pixel.index] = middle + moment / near;
}
