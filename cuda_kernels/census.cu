// Census descriptors: a word of 5 x 5 comparisons, and a word with the gradient in unary.
#include "common.cuh"

// The grid covers the descriptors' margins too: width + 2 * PAD columns.
extern "C" __global__ void __launch_bounds__(TILE_X* TILE_Y)
census(const float* __restrict__ images, int width, int height, u32* __restrict__ descriptors) {
    const int pitch = width + 2 * PAD;
    const Pixel pixel(pitch, height);
    const float* image = images + (u64)pixel.view * height * width;
    __shared__ float tile[TILE_Y + 4][TILE_X + 4];
    for_tile<2>([&](int row, int column, int y, int x) {
        y = clamped(y, 0, height - 1), x = clamped(x - PAD, 0, width - 1);
        tile[row][column] = image[(u64)y * width + x];
    });
    if (!pixel.inside) return;

    const int y = threadIdx.y + 2, x = threadIdx.x + 2;
    const float centre = tile[y][x];
    u32 brighter = 0, steeper = 0;
#pragma unroll
    for (int tap = 0; tap < 25; tap++)
        brighter |= (u32)(tile[y + tap / 5 - 2][x + tap % 5 - 2] > centre) << (tap - (tap > 12));

    const float across = tile[y][x + 1] - tile[y][x - 1], down = tile[y + 1][x] - tile[y - 1][x];
    const float steps[20] = {-8.f, -4.f, -2.f, -1.f, -.5f,  -.15f, .15f, .5f,  1.f, 2.f,
                             4.f,  8.f,  -5.f, -2.f, -.75f, -.25f, .25f, .75f, 2.f, 5.f};
#pragma unroll
    for (int k = 0; k < 20; k++) steeper |= (u32)((k < 12 ? across : down) > steps[k]) << k;

    const bool known = centre == centre && pixel.x >= PAD && pixel.x < width + PAD;
    const u64 layer = (u64)height * pitch, at = pixel.index + pixel.view * layer;
    descriptors[at] = known ? brighter : NO_DESCRIPTOR;
    descriptors[at + layer] = known ? steeper : 0;
}
