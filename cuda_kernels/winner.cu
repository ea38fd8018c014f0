// Each pixel's cell of least summed cost, found by the lanes that hold its chunks.
#include "common.cuh"

constexpr u32 NONE = 0xffff;

__device__ __forceinline__ u32 byte_of(uint2 bytes, int i) {
    return (i < 4 ? bytes.x : bytes.y) >> 8 * (i % 4) & 0xff;
}

__device__ __forceinline__ u32 least(u32 value, int lanes) {
    for (int reach = 1; reach < lanes; reach *= 2)
        value = min(value, __shfl_xor_sync(WARP, value, reach));
    return value;
}

extern "C" __global__ void __launch_bounds__(32 * FRONTS)
winner(const uint2* __restrict__ volume, const uint2* __restrict__ sums,
       const u32* __restrict__ fronts, int width, int height, int lanes, int chunks, int vertical,
       int cost_weight, float* __restrict__ offset, signed char* __restrict__ dy,
       u8* __restrict__ margin, u8* __restrict__ cost) {
    const Wavefront wave(width, height, lanes);
    const Cell cell(wave);
    if (cell.step < 2 || cell.step >= wave.steps - 2) return;  // whole warps, holding no pixel

    const u64 at = cell.front * 32 + threadIdx.x % 32;
    const uint2 own = volume[at], forth = sums[at], back = sums[at + wave.volume()];
    const int cells = chunks * CHUNK, first = cell.lane * CHUNK;
    const bool idle = cell.lane >= chunks * (2 * vertical + 1);

    // Keys order by sum, then by place, so that the first of equals wins; the cost rides along.
    u32 total[CHUNK], key = 0xffffffffu;
#pragma unroll
    for (int i = 0; i < CHUNK; i++) {
        const u32 mine = byte_of(own, i);
        total[i] = idle ? NONE : mine * cost_weight + byte_of(forth, i) + byte_of(back, i);
        key = min(key, total[i] << 16 | (first + i) << 8 | mine);
    }
    key = least(key, lanes);
    const int best = key >> 16, place = key >> 8 & 0xff, k = place & (cells - 1);

    u32 second = best + 255, below = NONE, above = NONE;
#pragma unroll
    for (int i = 0; i < CHUNK; i++) {
        if ((u32)((first & (cells - 1)) + i - k + 1) > 2) second = min(second, total[i]);
        if (first + i == place - 1) below = total[i];
        if (first + i == place + 1) above = total[i];
    }
    const int base = threadIdx.x % 32 - cell.lane;
    second = least(second, lanes);
    below = __shfl_sync(WARP, below, base + max(place - 1, 0) / CHUNK);
    above = __shfl_sync(WARP, above, base + (place + 1) / CHUNK);
    if (cell.lane != 0 || cell.x < 0 || cell.x >= width || cell.y >= height) return;

    const u32 site = fronts[cell.front * wave.rows + cell.row];
    const int run = cells / 2;
    const bool gap = high_run(site) != low_run(site) + chunks / 2, known = site != NO_SITE;
    float found = (float)((chunk_at(site, k / CHUNK, chunks / 2) - ZERO_CHUNK) * CHUNK + k % CHUNK);
    // The meeting point of two lines of equal slope; census costs rise like a V, not a parabola.
    if (!(k == 0 || k == cells - 1 || (gap && (k == run || k == run - 1))))
        found += (float)((int)below - (int)above) / (float)(2 * ((int)max(below, above) - best));

    const u64 pixel = ((u64)cell.view * height + cell.y) * width + cell.x;
    offset[pixel] = known ? found : no_data();
    dy[pixel] = known ? (place >> (31 - __clz(cells))) - vertical : 0;
    margin[pixel] = known ? second - best : 0;
    cost[pixel] = known ? key & 0xff : 0;
}
