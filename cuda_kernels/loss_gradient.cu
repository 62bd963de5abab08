// Model value, loss, its derivative and the MTTKRP of that, fused in one pass.
#include "poisson.cuh"

struct PhiTerm : RatioTerm {
  __device__ __forceinline__ void keep(offset, real, real) {}
};

struct LossTerm : RatioTerm {
  real* ratios;
  double total = 0;

  __device__ __forceinline__ void keep(offset nonzero, real x, real ratio) {
    ratios[nonzero] = ratio;
    total += log_term(x, ratio, limit);
  }
};

// With no sums to make, only one lane needs to divide.
struct LogTerm : ModelTerm {
  real limit;
  double total = 0;

  __device__ __forceinline__ void keep(offset, real x, real m) { total += log_term(x, guarded_ratio(x, m, limit), limit); }
};

// out[k] = Σ (x / m) π over the nonzeros of row k.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    poisson_phi(const int* coords, const unsigned* first_rows, long long count, int run, const unsigned* permutation,
                int mode, int rank, double* carries, int* carry_rows, real* out, const real* values, const real* pool,
                real limit) {
  PhiTerm term{{pool, limit}};
  traverse(Nonzeros{coords, permutation, first_rows, count, mode}, values, run, term,
           RowSums<real>{out, rank, carries, carry_rows});
}

// Each block's Σ x log(x / m).
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    poisson_loss(const int* coords, const unsigned* first_rows, long long count, int run, const real* values,
                 const real* pool, real limit, double* totals) {
  LogTerm term{{pool}, limit};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, values, run, term, NoSums{});
  store_block_total(term.total, totals);
}

// Both of those, and x / m per nonzero, from which a plain MTTKRP gives Φ of each other mode.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    poisson_loss_gradient(const int* coords, const unsigned* first_rows, long long count, int run,
                          const unsigned* permutation, int mode, int rank, double* carries, int* carry_rows, real* out,
                          const real* values, const real* pool, real limit, double* totals, real* ratios) {
  LossTerm term{{pool, limit}, ratios};
  traverse(Nonzeros{coords, permutation, first_rows, count, mode}, values, run, term,
           RowSums<real>{out, rank, carries, carry_rows});
  store_block_total(term.total, totals);
}
