// H = Σ root² j jᵀ, where j is the gradient of m and root = √f″, for Poisson √x / m. Only the roots are stored.
// A root is applied twice rather than squared, because its square can overflow float32.
#include "poisson.cuh"

struct RootTerm : ModelTerm {
  real limit;
  real* roots;

  __device__ __forceinline__ void keep(offset nonzero, real x, real m) { roots[nonzero] = guarded_ratio(x, m, limit) / sqrt(x); }
};

// A nonzero's result is root (j · v), and it adds root² (j · v) π to its row. `tangents` is v, laid out as the pool.
struct SlopeTerm {
  const real* pool;
  const real* tangents;
  Row<real> own = {};
  Row<real> own_tangent = {};

  __device__ __forceinline__ void open(offset row) {
    own = load_row(pool, row);
    own_tangent = load_row(tangents, row);
  }

  __device__ __forceinline__ Row<real> add(const Cell& cell, real root, real& slope) {
    Row<real> product = load_row(pool, cell.others[0]);
    Row<real> derivative = load_row(tangents, cell.others[0]);
#pragma unroll
    for (int k = 1; k < ORDER - 1; ++k) {
      const Row<real> row = load_row(pool, cell.others[k]);
      derivative = derivative * row + product * load_row(tangents, cell.others[k]);
      product = product * row;
    }
    slope = root * sum_row(own * derivative + own_tangent * product);
    return scaled(root * slope, product);
  }
};

struct ProductTerm : SlopeTerm {
  real* weights;

  __device__ __forceinline__ void keep(offset nonzero, real root, real slope) { weights[nonzero] = root * slope; }
};

struct QuadraticTerm : SlopeTerm {
  double total = 0;

  __device__ __forceinline__ void keep(offset, real, real slope) { total += double(slope) * slope; }
};

struct DiagonalTerm {
  const real* pool;

  __device__ __forceinline__ void open(offset) {}

  __device__ __forceinline__ Row<double> add(const Cell& cell, real root, real&) {
    const Row<double> gradient = scaled(double(root), other_rows(pool, cell));
    return gradient * gradient;
  }

  __device__ __forceinline__ void keep(offset, real, real) {}
};

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    gauss_newton_roots(const int* coords, const unsigned* first_rows, long long count, int run, const real* values,
                       const real* pool, real limit, real* roots) {
  RootTerm term{{pool}, limit, roots};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, values, run, term, NoSums{});
}

// One mode's block of H v, and the weight per nonzero from which a plain MTTKRP gives each other block.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    gauss_newton_product(const int* coords, const unsigned* first_rows, long long count, int run,
                         const unsigned* permutation, int mode, int rank, double* carries, int* carry_rows, real* out,
                         const real* roots, const real* pool, const real* tangents, real* weights) {
  ProductTerm term{{pool, tangents}, weights};
  traverse(Nonzeros{coords, permutation, first_rows, count, mode}, roots, run, term,
           RowSums<real>{out, rank, carries, carry_rows});
}

// Each block's share of vᵀ H v.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    gauss_newton_quadratic(const int* coords, const unsigned* first_rows, long long count, int run, const real* roots,
                           const real* pool, const real* tangents, double* totals) {
  QuadraticTerm term{{pool, tangents}};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, roots, run, term, NoSums{});
  store_block_total(term.total, totals);
}

// One mode's block of the diagonal.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    gauss_newton_diagonal(const int* coords, const unsigned* first_rows, long long count, int run,
                          const unsigned* permutation, int mode, int rank, double* carries, int* carry_rows,
                          double* out, const real* roots, const real* pool) {
  DiagonalTerm term{pool};
  traverse(Nonzeros{coords, permutation, first_rows, count, mode}, roots, run, term,
           RowSums<double>{out, rank, carries, carry_rows});
}
