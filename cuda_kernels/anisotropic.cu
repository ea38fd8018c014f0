// The anisotropic median: the median of the most even of 32 segments that start at a pixel.
#include "common.cuh"

constexpr int DIRECTIONS = 32;
constexpr int LENGTH = 7;
constexpr int REACH = LENGTH - 1;

// How far right a segment's k-th pixel lies (see backends/segments.py). A constant once unrolled.
__device__ __forceinline__ int columns_along(int direction, int k) {
    const int turn = direction & 31, half = turn > 16 ? 32 - turn : turn;
    const int steep = half > 8 ? half - 8 : 8 - half;
    const int tangent = steep > 3 ? 256 : steep == 3 ? 171 : steep == 2 ? 106 : 51 * steep;
    const int columns = (k * tangent + 128) >> 8;
    return half > 8 ? -columns : columns;
}

__device__ __forceinline__ void order(float& a, float& b) {
    const float low = fminf(a, b);
    b = fmaxf(a, b), a = low;
}

// Of seven, by the 13 exchanges that bear on it.
__device__ __forceinline__ float middle_of(const float (&taps)[LENGTH]) {
    float a = taps[0], b = taps[1], c = taps[2], d = taps[3], e = taps[4], f = taps[5], g = taps[6];
    order(a, f), order(a, d), order(b, g), order(c, e), order(a, b), order(d, f), order(c, g);
    order(c, d), order(d, g), order(e, f), order(b, e), order(b, d), order(d, e);
    return d;
}

extern "C" __global__ void __launch_bounds__(TILE_X* TILE_Y)
anisotropic(const float* __restrict__ images, int width, int height, float* __restrict__ out) {
    const Pixel pixel(width, height);
    const float* image = images + (u64)pixel.view * height * width;
    __shared__ float tile[TILE_Y + 2 * REACH][TILE_X + 2 * REACH];
    for_tile<REACH>([&](int row, int column, int y, int x) {
        tile[row][column] = value_at(image, width, height, y, x);
    });
    if (!pixel.inside) return;

    const int y = threadIdx.y + REACH, x = threadIdx.x + REACH;
    float best = tile[y][x], least = __int_as_float(0x7f800000);
#pragma unroll
    for (int direction = 0; direction < DIRECTIONS; direction++) {
        float taps[LENGTH];
#pragma unroll
        for (int k = 0; k < LENGTH; k++)
            taps[k] = tile[y + columns_along(direction + 24, k)][x + columns_along(direction, k)];
        const float middle = middle_of(taps);
        // No data makes this NaN, which never wins.
        float spread = 0.f;
#pragma unroll
        for (int k = 0; k < LENGTH; k++) spread += (taps[k] - middle) * (taps[k] - middle);
        if (spread < least) least = spread, best = middle;
    }
    out[pixel.index] = best;
}
