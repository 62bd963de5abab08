// A step of mirror descent over drawn fibres. gpucp/backends/sampling/sampler.py has the formulas.
#include "losses.cuh"
#include "segmented_reduction.cuh"

constexpr double WIDEST_RATIO = 1e100, KEEP = 0.3;

struct FibreValues {
  const int* coords;  // Null for a dense tensor, whose fibres step through `values` by `stride`.
  const real* values;
  const unsigned *members, *starts;
  offset stride;
  int mode;

  __device__ __forceinline__ double at(offset place, int row) const {
    if (!coords) return __ldg(values + place + row * stride);
    if (place < 0) return 0;
    offset low = __ldg(starts + place), high = __ldg(starts + place + 1);
    while (low < high) {
      const offset middle = (low + high) / 2, nonzero = __ldg(members + middle);
      const int index = __ldg(coords + nonzero * ORDER + mode);
      if (index == row) return __ldg(values + nonzero);
      if (index < row) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return 0;
  }
};

// P and N, which start as zeros. A group of lanes takes one row and, by blockIdx.y, `run` of the `count` fibres. As in
// the pass, each lane finds the value and takes the power of one fibre, and all work together along the rank.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    fibre_sums(const int* coords, const real* values, const unsigned* members, const unsigned* starts, long long stride,
               const unsigned* first_rows, int mode, int length, const int* indices, const long long* places,
               const double* weights, long long count, int run, const real* pool, double beta, int rank, double* p,
               double* n) {
  const FibreValues data{coords, values, members, starts, stride, mode};
  const Nonzeros fibres{indices, nullptr, first_rows, count, mode};
  const offset wanted = offset(blockIdx.x) * GROUPS + group(), first = offset(blockIdx.y) * run + lane();
  const int row = int(lesser(wanted, offset(length - 1)));
  const Row<real> own = load_row(pool, fibres.own_row(row));
  Row<double> p_sum = {}, n_sum = {};
  for (int done = 0; done < run; done += LANES) {
    Cell mine;
    const offset fibre = fibres.locate(lesser(first + done, count - 1), row, mine);
    double m = 0;
#pragma unroll 1
    for (int source = 0; source < LANES; ++source) {
      const real value = sum_row(own * other_rows(pool, cell_from_lane(mine, source)));
      if (lane() == source) m = value < FLOOR ? FLOOR : value;
    }
    const double power = first + done < count ? __ldg(weights + fibre) * (beta == 1 ? 1 : pow(m, beta - 1)) : 0;
    const double pull = power * (data.at(__ldg(places + fibre), row) / m);
#pragma unroll 1
    for (int source = 0; source < LANES; ++source) {
      const Row<real> others = other_rows(pool, cell_from_lane(mine, source));
      p_sum = p_sum + scaled(from_lane(power, source), others);
      n_sum = n_sum + scaled(from_lane(pull, source), others);
    }
  }
#pragma unroll
  for (int c = 0; c < COLUMNS; ++c) {
    if (wanted < length && column(c) < rank) {
      atomicAdd(p + wanted * rank + column(c), p_sum.at[c]);
      atomicAdd(n + wanted * rank + column(c), n_sum.at[c]);
    }
  }
}

// A group of lanes moves one of a factor's rows, copies it into the factor's part of the pool, and clears its sums.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    mirror_move(int length, int rank, double rate, double power, double mixed_p, double mixed_n, double either,
                double newest, double least, double shift, double floor, double* p, double* n, double* averages,
                double* x, real* pool) {
  const offset row = offset(blockIdx.x) * GROUPS + group();
  const int end = row < length ? rank : 0;
  double total = 0;
  for (int own = lane(); own < end; own += LANES) total += x[row * rank + own];
  const double row_shift = shift * sum_lanes<LANES>(total) / rank;
  for (int own_column = lane(); own_column < end; own_column += LANES) {
    const offset at = row * rank + own_column;
    const double push = p[at], pull = n[at], old = x[at];
    const double own = fmax(mixed_p * push + mixed_n * pull, either * fmax(push, pull));
    const double average = averages[at] + newest * (own - averages[at]);
    const double step = rate * (push - pull) / fmax(fmax(average, fmin(rate, 1.0) * own), least * push + TINY);
    const double ratio = fmin(fmax(1 - (power - 1) * step, 1 / WIDEST_RATIO), WIDEST_RATIO);
    const double growth = exp(power == 1 ? -step : log(ratio) / (power - 1));
    const double moved = fmax(old * growth + row_shift * (growth - 1), shift != 0 ? KEEP * old : 0);
    averages[at] = average;
    p[at] = n[at] = 0;
    x[at] = fmax(moved, fmin(old, floor));
    pool[row * WIDTH + own_column] = real(x[at]);
  }
}

// A thread takes one of the `count` stacked entries.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    extrapolate(long long count, int rank, double rate, double floor, double* x, double* previous, real* pool) {
  const offset at = offset(blockIdx.x) * BLOCK + threadIdx.x;
  if (at >= count) return;
  const double old = x[at], moved = fmax(fmax(old + rate * (old - previous[at]), KEEP * old), fmin(old, floor));
  previous[at] = old;
  x[at] = moved;
  pool[at / rank * WIDTH + at % rank] = real(moved);
}
