// The cost volume. A thread compares one pixel's descriptor with the 8 of one chunk.
#include "common.cuh"

// `gain` is 0 for census (Hamming distance); otherwise descriptors are unit vectors of signed
// bytes. `fronts` gets the sites in wavefront order, for the kernels that follow.
extern "C" __global__ void __launch_bounds__(32 * FRONTS)
cost_volume(const u32* __restrict__ descriptors, const u32* __restrict__ sites, int width,
            int height, int words, int gain, int lanes, int chunks, int vertical,
            uint2* __restrict__ volume, u32* __restrict__ fronts) {
    const Wavefront wave(width, height, lanes);
    const Cell cell(wave);
    if (cell.step >= wave.steps) return;

    const bool inside = cell.x >= 0 && cell.x < width && cell.y < height;
    const u32 site = inside ? sites[((u64)cell.view * height + cell.y) * width + cell.x] : NO_SITE;
    if (cell.lane == 0) fronts[cell.front * wave.rows + cell.row] = site;

    const int plane = cell.lane >> (31 - __clz(chunks));
    u32 packed[2] = {0, 0};
    if (site != NO_SITE && plane <= 2 * vertical) {
        const int chunk = chunk_at(site, cell.lane & (chunks - 1), chunks / 2);
        const int column = clamped(cell.x + (chunk - ZERO_CHUNK) * CHUNK, -PAD, width);
        const int row = clamped(cell.y + plane - vertical, 0, height - 1);
        const int pitch = width + 2 * PAD;
        const u64 layer = (u64)height * pitch;
        const u32* own = descriptors + cell.view * words * layer + (u64)cell.y * pitch + cell.x + PAD;
        const u32* other =
            descriptors + (1 - cell.view) * words * layer + (u64)row * pitch + column + PAD;

        int sums[CHUNK];
        u32 first[CHUNK];
        const u32 own_first = own[0];
#pragma unroll
        for (int i = 0; i < CHUNK; i++) {
            first[i] = other[i];
            sums[i] = gain ? __dp4a((int)own_first, (int)first[i], 0) : __popc(own_first ^ first[i]);
        }
        for (int word = 1; word < words; word++) {
            own += layer;
            other += layer;
            const u32 mine = own[0];
#pragma unroll
            for (int i = 0; i < CHUNK; i++)
                sums[i] = gain ? __dp4a((int)mine, (int)other[i], sums[i])
                               : sums[i] + __popc(mine ^ other[i]);
        }
#pragma unroll
        for (int i = 0; i < CHUNK; i++) {
            const int cost = gain ? max((127 * 127 - sums[i]) * gain >> 14, 0) : sums[i];
            packed[i / 4] |= (u32)(first[i] & NO_DESCRIPTOR ? UNKNOWN_COST : min(cost, MAX_COST))
                             << 8 * (i % 4);
        }
    }
    volume[cell.front * 32 + threadIdx.x % 32] = make_uint2(packed[0], packed[1]);
}
