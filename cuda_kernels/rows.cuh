// A factor row in the registers of a group of lanes, and sums across groups and blocks.
//
// The host defines GPUCP_REAL, GPUCP_ORDER, GPUCP_LANES and GPUCP_COLUMNS. All factors lie in one matrix, the pool,
// whose rows are padded with zeros to WIDTH numbers, so a row is a few aligned, coalesced loads with no bounds test.
#pragma once

using real = GPUCP_REAL;
using offset = long long;  // nnz × order and rows × rank both pass 2^31.

constexpr int ORDER = GPUCP_ORDER;
constexpr int LANES = GPUCP_LANES;      // In a group: 4, 8, 16 or 32.
constexpr int COLUMNS = GPUCP_COLUMNS;  // Of a row that each lane holds.
constexpr int WIDTH = LANES * COLUMNS;
constexpr int BLOCK = 256;
// On a multiprocessor. That allows 128 registers a thread; left to itself, ptxas spills to reach a rounder number.
constexpr int MIN_BLOCKS = 2;
constexpr int GROUPS = BLOCK / LANES;
constexpr int WARP = 32;
// All groups of a warp take the same number of steps, so every shuffle names the whole warp.
constexpr unsigned WHOLE_WARP = 0xffffffffu;

__device__ __forceinline__ int lane() { return threadIdx.x % LANES; }
__device__ __forceinline__ int group() { return threadIdx.x / LANES; }
__device__ __forceinline__ int column(int c) { return c * LANES + lane(); }

__device__ __forceinline__ offset first_entry() { return offset(blockIdx.x) * BLOCK + threadIdx.x; }
__device__ __forceinline__ offset all_threads() { return offset(gridDim.x) * BLOCK; }

template <typename T>
__device__ __forceinline__ T lesser(T a, T b) {
  return b < a ? b : a;
}

// This lane's share of a row: entry c is column(c).
template <typename T>
struct Row {
  T at[COLUMNS];
};

template <typename T, typename Entry>
__device__ __forceinline__ Row<T> make_row(Entry entry) {
  Row<T> row;
#pragma unroll
  for (int c = 0; c < COLUMNS; ++c) row.at[c] = entry(c);
  return row;
}

template <typename T>
__device__ __forceinline__ Row<T> load_row(const T* matrix, offset row) {
  const T* first = matrix + row * WIDTH;
  return make_row<T>([&](int c) { return __ldg(first + column(c)); });
}

template <typename T>
__device__ __forceinline__ Row<T> operator*(const Row<T>& a, const Row<T>& b) {
  return make_row<T>([&](int c) { return a.at[c] * b.at[c]; });
}

template <typename T>
__device__ __forceinline__ Row<T> operator+(const Row<T>& a, const Row<T>& b) {
  return make_row<T>([&](int c) { return a.at[c] + b.at[c]; });
}

// In the type of `scale`, which may be wider than the row's.
template <typename T, typename U>
__device__ __forceinline__ Row<T> scaled(T scale, const Row<U>& row) {
  return make_row<T>([&](int c) { return scale * row.at[c]; });
}

// What lane `source` of this group holds.
template <typename T>
__device__ __forceinline__ T from_lane(T value, int source) {
  return __shfl_sync(WHOLE_WARP, value, source, LANES);
}

// Every lane gets the same sum, to the last bit.
template <int COUNT, typename T>
__device__ __forceinline__ T sum_lanes(T value) {
#pragma unroll
  for (int distance = COUNT / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(WHOLE_WARP, value, distance);
  return value;
}

__device__ __forceinline__ real sum_row(const Row<real>& row) {
  real total = row.at[0];
#pragma unroll
  for (int c = 1; c < COLUMNS; ++c) total += row.at[c];
  return sum_lanes<LANES>(total);
}

// The sum of this lane's `value` over the groups from `first` up to `end`. The whole block must call it.
__device__ __forceinline__ double sum_groups(double value, int first, int end) {
  __shared__ double values[BLOCK];
  values[threadIdx.x] = value;
  __syncthreads();  // Written.
  double total = 0;
  for (int other = first; other < end; ++other) total += values[other * LANES + lane()];
  __syncthreads();  // Read, so the next call may write.
  return total;
}

// totals[block] = the sum of `value` over the block. The host adds the blocks, so the order is fixed.
__device__ __forceinline__ void store_block_total(double value, double* totals) {
  __shared__ double warp_totals[BLOCK / WARP];
  value = sum_lanes<WARP>(value);
  if (threadIdx.x % WARP == 0) warp_totals[threadIdx.x / WARP] = value;
  __syncthreads();
  if (threadIdx.x == 0) {
    for (int warp = 1; warp < BLOCK / WARP; ++warp) value += warp_totals[warp];
    totals[blockIdx.x] = value;
  }
}
