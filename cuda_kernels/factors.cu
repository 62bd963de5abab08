// Work on every entry of one factor, each in one launch where array operations would take several.
#include "rows.cuh"

// Raises `violated`, which starts as 0, if |min(a / unit, 1 − Φ)| isn't below the tolerance everywhere.
// `rows` are padded as in the pool. It only counts, so the order of its atomics doesn't matter.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    test_kkt(long long count, int rank, const real* rows, const real* phi, double unit, double tolerance,
             float* violated) {
  float found = 0;
  for (offset at = first_entry(); at < count && found == 0; at += all_threads()) {
    const double least = lesser(1.0 - phi[at], rows[at / rank * WIDTH + at % rank] / unit);
    if (!(least < tolerance && -least < tolerance)) found = 1;
  }
  found = sum_lanes<WARP>(found);
  if (threadIdx.x % WARP == 0 && found > 0) atomicAdd(violated, found);
}

// a ← a Φ if `violated` is raised or null. It also clears `next`, which the next Φ is summed into.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    multiply_by_phi(long long count, int rank, real* rows, const real* phi, const float* violated, real* next) {
  const bool moves = !violated || *violated > 0;
  for (offset at = first_entry(); at < count; at += all_threads()) {
    if (moves) rows[at / rank * WIDTH + at % rank] *= phi[at];
    next[at] = 0;
  }
}

// As `Kernels.normalised`, in place.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    normalise(long long count, int rank, real* factor, const double* norms, const real* previous, real negligible) {
  for (offset at = first_entry(); at < count; at += all_threads()) {
    const real norm = real(norms[at % rank]);
    const real entry = norm == 0 ? previous[at] : factor[at] / norm;
    factor[at] = entry <= negligible && -entry <= negligible ? real(0) : entry;
  }
}
