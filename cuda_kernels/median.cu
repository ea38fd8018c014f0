// The weighted median of 5 x 5 pixels, with the local slope taken out. All 25 stay in registers.
#include "common.cuh"

constexpr float FULL_WEIGHT = 32.f;

// Per step: the gentler side's if both agree, and none at a wall, a ridge or a hole.
__device__ __forceinline__ float slope(float before, float centre, float after) {
    const float a = centre - before, b = after - centre;
    return a * b > 0.f ? (a > 0.f ? fminf(a, b) : fmaxf(a, b)) * 0.5f : 0.f;
}

extern "C" __global__ void __launch_bounds__(TILE_X* TILE_Y)
median(const float* __restrict__ field, const float* __restrict__ images, int width, int height,
       int step, float fade, float blend, float left_share, float right_share,
       float* __restrict__ out) {
    const Pixel pixel(width, height);
    if (!pixel.inside) return;
    const float own = field[pixel.index], centre = images[pixel.index];
    if (own != own) {
        out[pixel.index] = own;
        return;
    }

    // A warp's taps are rows of adjacent values, which its neighbours have just brought into L1.
    const u64 plane = (u64)pixel.view * height * width;
    float values[25], weights[25], total = 0.f;
#pragma unroll
    for (int tap = 0; tap < 25; tap++) {
        const int y = pixel.y + (tap / 5 - 2) * step, x = pixel.x + (tap % 5 - 2) * step;
        values[tap] = value_at(field + plane, width, height, y, x);
        const float contrast = fabsf(value_at(images + plane, width, height, y, x) - centre);
        weights[tap] = fmaxf(FULL_WEIGHT - floorf(contrast * fade), 1.f);
        if (values[tap] != values[tap]) weights[tap] = 0.f;
        total += weights[tap];
    }
    const float across = slope(values[10], own, values[14]), down = slope(values[2], own, values[22]);
#pragma unroll
    for (int tap = 0; tap < 25; tap++)
        values[tap] -= across * (float)(tap % 5 - 2) + down * (float)(tap / 5 - 2);

    const float wanted = total * (pixel.view ? right_share : left_share);
    float middle = __int_as_float(0x7f800000);
#pragma unroll
    for (int k = 0; k < 25; k++) {
        float below = 0.f;
#pragma unroll
        for (int tap = 0; tap < 25; tap++)
            if (values[tap] <= values[k]) below += weights[tap];
        if (below >= wanted) middle = fminf(middle, values[k]);
    }

    float moment = 0.f, near = 0.f;
#pragma unroll
    for (int tap = 0; tap < 25; tap++) {
        const float apart = values[tap] - middle;
        if (fabsf(apart) <= blend) moment += weights[tap] * apart, near += weights[tap];
    }
    out[pixel.index] = middle + moment / near;
}
