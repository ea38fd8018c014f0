// The pixel of largest residual in each triangle of a TIN (see backends/numpy/triangles.py).
// A warp sweeps a triangle's bounding box in patches of PATCH_X x PATCH_Y pixels. While triangles
// are few and large, each is shared among `parts` warps, and a second launch picks the worst.
#include "common.cuh"

constexpr int WARPS = 4;
constexpr int PATCH_X = 8;
constexpr int PATCH_Y = 32 / PATCH_X;

// Of equal residuals, the first pixel's wins.
struct Worst {
    long long size = 0;
    int where = 0;

    __device__ __forceinline__ void take(long long other, int there) {
        if (other > size || (other == size && there < where)) size = other, where = there;
    }

    __device__ __forceinline__ void store_for_warp(long long* out) {
        for (int reach = 1; reach < 32; reach *= 2) {
            const u32 high = __shfl_xor_sync(WARP, (u32)(size >> 32), reach);
            const u32 low = __shfl_xor_sync(WARP, (u32)size, reach);
            take((long long)high << 32 | low, __shfl_xor_sync(WARP, where, reach));
        }
        const int lane = threadIdx.x % 32;
        if (lane < 2) out[lane] = lane ? where : size;
    }
};

// The grid is (count / WARPS, parts), and `found` is [triangle][part][size, where].
extern "C" __global__ void __launch_bounds__(32 * WARPS, 8)
triangles(const int* __restrict__ heights, int width, int height, const int* __restrict__ corners,
          int count, int parts, long long* __restrict__ found) {
    const int triangle = blockIdx.x * WARPS + threadIdx.x / 32, part = blockIdx.y;
    const int lane = threadIdx.x % 32;
    if (triangle >= count) return;  // whole warps

    const int* corner = corners + 6 * (u64)triangle;
    const int ax = corner[0], ay = corner[1], bx = corner[2], by = corner[3];
    const int cx = corner[4], cy = corner[5];
    const int az = heights[ay * width + ax];
    const int rise_b = heights[by * width + bx] - az, rise_c = heights[cy * width + cx] - az;
    const int area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax);
    const int left = max(min(ax, min(bx, cx)), 1), right = min(max(ax, max(bx, cx)), width - 2);
    const int top = max(min(ay, min(by, cy)), 1), bottom = min(max(ay, max(by, cy)), height - 2);

    Worst worst;
    for (int y = top + part * PATCH_Y + lane / PATCH_X; y <= bottom; y += parts * PATCH_Y) {
        for (int x = left + lane % PATCH_X; x <= right; x += PATCH_X) {
            const int weight_b = (x - ax) * (cy - ay) - (y - ay) * (cx - ax);
            const int weight_c = (y - ay) * (bx - ax) - (x - ax) * (by - ay);
            if ((weight_b | weight_c | (area - weight_b - weight_c)) < 0) continue;
            const long long residual = (long long)weight_b * rise_b + (long long)weight_c * rise_c +
                                       (long long)area * (az - heights[y * width + x]);
            worst.take(residual < 0 ? -residual : residual, y * width + x);
        }
    }
    worst.store_for_warp(found + 2 * ((u64)triangle * parts + part));
}

extern "C" __global__ void __launch_bounds__(32 * WARPS)
triangles_pick(const long long* __restrict__ finds, int count, int parts,
               long long* __restrict__ found) {
    const int triangle = blockIdx.x * WARPS + threadIdx.x / 32;
    if (triangle >= count) return;
    finds += 2 * (u64)triangle * parts;
    Worst worst;
    for (int part = threadIdx.x % 32; part < parts; part += 32)
        worst.take(finds[2 * part], (int)finds[2 * part + 1]);
    worst.store_for_warp(found + 2 * (u64)triangle);
}
