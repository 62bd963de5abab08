// The Poisson loss and Φ of chosen rows of one mode, each at a point of its own.
#include "chosen_rows.cuh"
#include "poisson.cuh"

struct RowLossTerm : RatioTerm {
  const real* points;  // Padded like the pool.
  real* terms;

  __device__ __forceinline__ void open(offset row) { own = load_row(points, row); }
  __device__ __forceinline__ void keep(offset nonzero, real x, real ratio) { terms[nonzero] = real(log_term(x, ratio, limit)); }
};

// The number itself, as the one column of a result.
struct NumberTerm {
  __device__ __forceinline__ void open(offset) {}
  __device__ __forceinline__ Row<double> add(const Cell&, real number, real&) { return {{number}}; }
  __device__ __forceinline__ void keep(offset, real, real) {}
};

// Φ, and x log(x / m) per nonzero.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    row_phi(const int* coords, const unsigned* first_rows, long long count, int run, const unsigned* permutation,
            int mode, int chosen, const long long* ends, const long long* stops, int rank, double* carries,
            int* carry_rows, real* out, const real* values, const real* pool, const real* points, real limit,
            real* terms) {
  const ChosenRows rows{{coords, permutation, first_rows, count, mode}, count, chosen, ends, stops};
  RowLossTerm term{{pool, limit}, points, terms};
  traverse(rows, values, run, term, RowSums<real>{out, rank, carries, carry_rows});
}

// The sum of `terms` over each row, with `rank` = 1. It reads no factors.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    row_totals(const int* coords, const unsigned* first_rows, long long count, int run, const unsigned* permutation,
               int mode, int chosen, const long long* ends, const long long* stops, int rank, double* carries,
               int* carry_rows, double* out, const real* terms) {
  const ChosenRows rows{{coords, permutation, first_rows, count, mode}, count, chosen, ends, stops};
  NumberTerm term;
  traverse(rows, terms, run, term, RowSums<double>{out, rank, carries, carry_rows});
}
