// The Poisson loss at one nonzero.
#pragma once
#include "segmented_reduction.cuh"

// x / m, held below `limit`. A NaN stays a NaN, and x = 0, as in padding or a listed zero, gives 0 whatever m is.
__device__ __forceinline__ real guarded_ratio(real x, real m, real limit) {
  return x == 0 ? real(0) : lesser(x / m, limit);
}

// x log(x / m), and infinity where the guard acts.
__device__ __forceinline__ double log_term(real x, real ratio, real limit) {
  return ratio < limit ? x * log(double(ratio)) : __longlong_as_double(0x7ff0000000000000LL);
}

// A nonzero adds (x / m) π to its row, and its result is x / m.
struct RatioTerm {
  const real* pool;
  real limit;
  Row<real> own = {};

  __device__ __forceinline__ void open(offset row) { own = load_row(pool, row); }

  __device__ __forceinline__ Row<real> add(const Cell& cell, real x, real& ratio) {
    const Row<real> others = other_rows(pool, cell);
    ratio = guarded_ratio(x, sum_row(own * others), limit);
    return scaled(ratio, others);
  }
};
