// The numbers of NumPy's default generator, PCG64 (O'Neill, 2014), so that a seed gives one fit on every device.
//
// Its state follows s ← a s + c modulo 2^128. Any number of such steps is again one of that form, so each thread
// jumps to its own place in the sequence, and then on by the number of threads.
#include "rows.cuh"

using word = unsigned long long;

struct Wide {
  word high, low;
};

__device__ __forceinline__ Wide multiply_add(Wide a, Wide b, Wide c) {
  const word low = a.low * b.low + c.low;
  return {__umul64hi(a.low, b.low) + a.high * b.low + a.low * b.high + c.high + (low < c.low), low};
}

struct Jump {
  Wide factor, addend;

  __device__ __forceinline__ Wide from(Wide state) const { return multiply_add(factor, state, addend); }

  __device__ __forceinline__ Jump after(Jump first) const {
    return {multiply_add(factor, first.factor, {0, 0}), from(first.addend)};
  }
};

__device__ __forceinline__ Jump repeated(Jump step, offset times) {
  Jump all = {{0, 1}, {0, 0}};
  for (; times > 0; times /= 2, step = step.after(step)) {
    if (times % 2) all = step.after(all);
  }
  return all;
}

// out = `Generator.random(count)`, for the generator with this state and increment.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    uniform(long long count, unsigned long long state_high, unsigned long long state_low,
            unsigned long long increment_high, unsigned long long increment_low, double* out) {
  const Jump step = {{0x2360ED051FC65DA4ull, 0x4385DF649FCCF645ull}, {increment_high, increment_low}};
  const Jump stride = repeated(step, all_threads());
  Wide state = repeated(step, first_entry() + 1).from({state_high, state_low});
  for (offset at = first_entry(); at < count; at += all_threads(), state = stride.from(state)) {
    const word folded = state.high ^ state.low;
    const int turn = state.high >> 58;
    out[at] = double((folded >> turn | folded << (-turn & 63)) >> 11) * 0x1p-53;
  }
}
