// Model value and loss in one pass, for any loss. An MTTKRP or a Gauss-Newton kernel takes what it leaves per nonzero.
//
// The MTTKRP of the pass's mode isn't fused in, as it is for Poisson: every lane of a group would then have to take
// the same logarithms and powers. Here each lane takes those of one nonzero, which also makes the choice of loss at
// run time cheap.
#include "losses.cuh"
#include "segmented_reduction.cuh"

struct GradientTerm : ModelTerm {
  int loss;
  double parameter, limit;
  real* derivatives;
  double total = 0;

  __device__ __forceinline__ void keep(offset nonzero, real x, real m) {
    const Terms terms = loss_terms(loss, parameter, x, m);
    total += terms.value;
    derivatives[nonzero] = real(fmin(fmax(terms.derivative, -limit), limit));
  }
};

struct CurvatureTerm : ModelTerm {
  int loss;
  double parameter, limit;
  real* roots;

  __device__ __forceinline__ void keep(offset nonzero, real x, real m) {
    roots[nonzero] = real(fmin(sqrt(fmax(loss_terms(loss, parameter, x, m).curvature, 0.0)), limit));
  }
};

// Each block's Σ f, and f′ per nonzero.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    loss_derivatives(const int* coords, const unsigned* first_rows, long long count, int run, const real* values,
                     const real* pool, int loss, double parameter, double limit, double* totals, real* derivatives) {
  GradientTerm term{{pool}, loss, parameter, limit, derivatives};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, values, run, term, NoSums{});
  store_block_total(term.total, totals);
}

// √max(f″, 0) per nonzero.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    loss_roots(const int* coords, const unsigned* first_rows, long long count, int run, const real* values,
               const real* pool, int loss, double parameter, double limit, real* roots) {
  CurvatureTerm term{{pool}, loss, parameter, limit, roots};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, values, run, term, NoSums{});
}
