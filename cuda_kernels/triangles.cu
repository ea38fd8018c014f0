// The pixel of largest residual in each triangle of a TIN (see backends/numpy/triangles.py).
// A warp takes a triangle, and sweeps its bounding box in patches of PATCH_X x PATCH_Y pixels.
#include "common.cuh"

constexpr int TRIANGLES_PER_BLOCK = 4;
constexpr int PATCH_X = 8;
constexpr int PATCH_Y = 32 / PATCH_X;

extern "C" __global__ void __launch_bounds__(32 * TRIANGLES_PER_BLOCK)
triangles(const int* __restrict__ heights, int width, int height, const int* __restrict__ corners,
          int count, long long* __restrict__ found) {
    const int triangle = blockIdx.x * TRIANGLES_PER_BLOCK + threadIdx.x / 32;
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

    // Each lane meets its pixels in raster order, so that the first of equals stays.
    long long worst = 0;
    int where = 0;
    for (int y = top + lane / PATCH_X; y <= bottom; y += PATCH_Y) {
        for (int x = left + lane % PATCH_X; x <= right; x += PATCH_X) {
            const int weight_b = (x - ax) * (cy - ay) - (y - ay) * (cx - ax);
            const int weight_c = (y - ay) * (bx - ax) - (x - ax) * (by - ay);
            if ((weight_b | weight_c | (area - weight_b - weight_c)) < 0) continue;
            const long long residual = (long long)weight_b * rise_b + (long long)weight_c * rise_c +
                                       (long long)area * (az - heights[y * width + x]);
            const long long size = residual < 0 ? -residual : residual;
            if (size > worst) worst = size, where = y * width + x;
        }
    }
    for (int reach = 1; reach < 32; reach *= 2) {
        const u32 high = __shfl_xor_sync(WARP, (u32)(worst >> 32), reach);
        const u32 low = __shfl_xor_sync(WARP, (u32)worst, reach);
        const int there = __shfl_xor_sync(WARP, where, reach);
        const long long other = (long long)high << 32 | low;
        if (other > worst || (other == worst && there < where)) worst = other, where = there;
    }
    if (lane < 2) found[2 * (u64)triangle + lane] = lane ? where : worst;
}
