// The model's value at any cells.
#include "segmented_reduction.cuh"

struct ValueTerm : ModelTerm {
  real* values;

  __device__ __forceinline__ void keep(offset cell, real, real value) { values[cell] = value; }
};

extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    model_values(const int* coords, const unsigned* first_rows, long long count, int run, const real* pool,
                 real* values) {
  ValueTerm term{{pool}, values};
  traverse(Nonzeros{coords, nullptr, first_rows, count, 0}, nullptr, run, term, NoSums{});
}
