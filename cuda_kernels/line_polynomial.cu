// The coefficients of ⟨X, M⟩ as a polynomial in τ, when the factors move to pool + τ tangents.
#include "segmented_reduction.cuh"

// Each lane sums its own columns, so no nonzero needs a shuffle of results.
struct PolynomialTerm {
  const real* pool;
  const real* tangents;
  Row<real> own = {};
  Row<real> own_tangent = {};
  real sums[ORDER + 1] = {};

  __device__ __forceinline__ void open(offset row) {
    own = load_row(pool, row);
    own_tangent = load_row(tangents, row);
  }

  __device__ __forceinline__ Row<real> add(const Cell& cell, real x, real&) {
#pragma unroll
    for (int c = 0; c < COLUMNS; ++c) {
      real product[ORDER + 1] = {own.at[c], own_tangent.at[c]};
#pragma unroll
      for (int k = 0; k < ORDER - 1; ++k) {
        const offset at = offset(cell.others[k]) * WIDTH + column(c);
        const real entry = __ldg(pool + at), tangent = __ldg(tangents + at);
        product[k + 2] = product[k + 1] * tangent;
#pragma unroll
        for (int degree = k + 1; degree > 0; --degree) product[degree] = product[degree] * entry + product[degree - 1] * tangent;
        product[0] *= entry;
      }
#pragma unroll
      for (int degree = 0; degree <= ORDER; ++degree) sums[degree] += x * product[degree];
    }
    return {};
  }

  __device__ __forceinline__ void keep(offset, real, real) {}
};

// totals is (ORDER + 1, blocks).
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    line_polynomial(const int* coords, const unsigned* first_rows, long long count, int run, const real* values,
                    const real* pool, const real* tangents, double* totals) {
  PolynomialTerm term{pool, tangents};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, values, run, term, NoSums{});
#pragma unroll
  for (int degree = 0; degree <= ORDER; ++degree) {
    store_block_total(term.sums[degree], totals + offset(degree) * gridDim.x);
    __syncthreads();  // The next call uses the same shared memory.
  }
}
