// Sums down the columns of a tall matrix. An array library shares out the columns, which would fill a few blocks.
#include "rows.cuh"

// out[block] = the sum of the block's rows. Neighbouring threads read neighbouring entries, and the order is fixed.
template <typename Entry>
__device__ __forceinline__ void sum_block_of_rows(offset rows, int columns, const Entry* matrix, double* out) {
  __shared__ double sums[BLOCK];
  const int across = lesser(columns, BLOCK), down = BLOCK / across, level = threadIdx.x / across;
  for (int first = 0; first < columns; first += across) {
    const int own = first + threadIdx.x % across;
    const bool inside = own < columns && level < down;
    double sum = 0;
    for (offset row = offset(blockIdx.x) * down + level; inside && row < rows; row += offset(gridDim.x) * down) {
      sum += matrix[row * columns + own];
    }
    sums[threadIdx.x] = sum;
    __syncthreads();
    if (inside && level == 0) {
      for (int other = 1; other < down; ++other) sum += sums[other * across + threadIdx.x];
      out[offset(blockIdx.x) * columns + own] = sum;
    }
    __syncthreads();  // Before the next columns overwrite these.
  }
}

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    column_sums_float32(long long rows, int columns, const float* matrix, double* out) {
  sum_block_of_rows(rows, columns, matrix, out);
}

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    column_sums_float64(long long rows, int columns, const double* matrix, double* out) {
  sum_block_of_rows(rows, columns, matrix, out);
}
