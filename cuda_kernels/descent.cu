// A step of stochastic gradient descent, around the sampled MTTKRP. gpucp/backends/sampling/sampler.py has the formulas.
#include "losses.cuh"
#include "segmented_reduction.cuh"

struct DrawTerm : ModelTerm {
  const double *drawn, *weights;
  int loss;
  double parameter, limit;
  offset less_zero;
  real* slopes;

  __device__ __forceinline__ void keep(offset draw, real, real m) {
    const double x = __ldg(drawn + draw);
    const int terms = loss == TRUNCATED ? x != 0 : 1 + (draw < less_zero);
    double slope = 0;
#pragma unroll 1
    for (int term = 0; term < terms; ++term) {
      slope += (1 - 2 * term) * loss_terms(loss, parameter, x * (1 - term), m).derivative;
    }
    slopes[draw] = real(__ldg(weights + draw) * fmin(fmax(slope, -limit), limit));
  }
};

// w f′(x, m) for each draw, less w f′(0, m) for the first `less_zero` of them.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    sample_slopes(const int* coords, const unsigned* first_rows, long long count, int run, const real* pool,
                  const double* drawn, const double* weights, int loss, double parameter, double limit,
                  long long less_zero, real* slopes) {
  DrawTerm term{{pool}, drawn, weights, loss, parameter, limit, less_zero, slopes};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, nullptr, run, term, NoSums{});
}

// A thread moves one of the `count` stacked entries, copies it into the pool, and clears its gradient for the next
// step. With `sums`, the (ORDER, rank) column sums, the gradient of Σ m is added first.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    descent_move(long long count, int rank, const unsigned* first_rows, const double* sums, const double* scales,
                 double rate, double momentum, double memory, double gain, bool bounded, double keep, double floor,
                 double clip, real* gradient, double* x, double* first, double* second, real* pool) {
  const offset at = offset(blockIdx.x) * BLOCK + threadIdx.x;
  if (at >= count) return;
  const offset row = at / rank, own_column = at % rank;
  double push = sums ? 1 : 0;
#pragma unroll
  for (int n = 0; n < ORDER; ++n) {
    const bool own = row >= __ldg(first_rows + n) && (n == ORDER - 1 || row < __ldg(first_rows + n + 1));
    if (sums && !own) push *= __ldg(sums + n * rank + own_column);
  }
  const double g = gradient[at] + push, old = x[at], scale = __ldg(scales + at);
  const double mean = momentum * first[at] + (1 - momentum) * g, square = memory * second[at] + gain * g * g;
  const double step = mean / sqrt(square + TINY);
  const double moved = old - rate * scale * (step > clip ? clip : step < -clip ? -clip : step);
  const double lowest = fmax(keep * old, fmin(old, floor * scale));
  const double result = bounded && moved < lowest ? lowest : moved;
  first[at] = mean;
  second[at] = square;
  x[at] = result;
  gradient[at] = 0;
  pool[row * WIDTH + own_column] = real(result);
}
