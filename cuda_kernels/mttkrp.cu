// The MTTKRP of one mode, and the step that completes the row sums of every pass.
#include "segmented_reduction.cuh"

struct WeightedTerm {
  const real* pool;

  __device__ __forceinline__ void open(offset) {}

  __device__ __forceinline__ Row<real> add(const Cell& cell, real weight, real&) {
    return scaled(weight, other_rows(pool, cell));
  }

  __device__ __forceinline__ void keep(offset, real, real) {}
};

// out[k] = Σ weight π over the nonzeros of row k.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    mttkrp(const int* coords, const unsigned* first_rows, long long count, int run, const unsigned* permutation,
           int mode, int rank, double* carries, int* carry_rows, real* out, const real* weights, const real* pool) {
  WeightedTerm term{pool};
  traverse(Nonzeros{coords, permutation, first_rows, count, mode}, weights, run, term,
           RowSums<real>{out, rank, carries, carry_rows});
}

// One block for each block of the pass. The first that carries a row adds what all of them carry for it.
template <typename Sum>
__device__ __forceinline__ void add_carried_row(int rank, const double* carries, const int* carry_rows, Sum* out) {
  const int row = carry_rows[blockIdx.x];
  if (blockIdx.x > 0 && carry_rows[blockIdx.x - 1] == row) return;
  Row<double> sum = {};
  for (unsigned block = blockIdx.x + group(); block < gridDim.x && carry_rows[block] == row; block += GROUPS) {
    sum = sum + load_row(carries, block);
  }
#pragma unroll
  for (int c = 0; c < COLUMNS; ++c) {
    const double total = sum_groups(sum.at[c], 0, group() == 0 ? GROUPS : 0);
    if (group() == 0 && column(c) < rank) out[offset(row) * rank + column(c)] += Sum(total);
  }
}

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    add_carries(int rank, const double* carries, const int* carry_rows, real* out) {
  add_carried_row(rank, carries, carry_rows, out);
}

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    add_double_carries(int rank, const double* carries, const int* carry_rows, double* out) {
  add_carried_row(rank, carries, carry_rows, out);
}
