// Drawing cells and fibres, as gpucp/backends/sampling/strata.py defines them. A thread makes one draw.
#include "rows.cuh"

enum Overlap { LOOK_UP, LEAVE_OUT, AS_ZERO };

__device__ __forceinline__ double random_fraction(long long key, offset counter) {
  unsigned long long bits = (counter + 1ull) * 0x9E3779B97F4A7C15ull + key;
  bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ull;
  bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBull;
  return double((bits ^ (bits >> 31)) >> 11) * 0x1p-53;
}

// The nonzeros; or, with `members`, the fibres of mode `skipped` that hold any.
struct UnitList {
  const int* coords;
  const unsigned *members, *starts;
  offset count;
  int skipped;

  __device__ __forceinline__ const int* head(offset place) const {
    return coords + (members ? offset(__ldg(members + __ldg(starts + place))) : place) * ORDER;
  }

  __device__ __forceinline__ offset find(const int (&unit)[ORDER]) const {
    offset low = 0, high = count;
    while (low < high) {
      const offset middle = (low + high) / 2;
      const int* own = head(middle);
      int difference = 0;
#pragma unroll
      for (int n = 0; n < ORDER; ++n) {
        if (difference == 0 && n != skipped) difference = __ldg(own + n) - unit[n];
      }
      if (difference == 0) return middle;
      if (difference < 0) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return -1;
  }
};

// A place is in the list, or -1. For a dense tensor `coords` is null, and a place is an offset into `values`.
// `drawn` gets the values of cells, and is null for fibres.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    draw_units(const int* coords, const real* values, const unsigned* members, const unsigned* starts,
               long long listed_units, const int* lengths, int skipped, long long listed, double listed_weight,
               long long anywhere, double anywhere_weight, int overlap, long long key, int* indices, long long* places,
               double* drawn, double* weights) {
  const offset draw = offset(blockIdx.x) * BLOCK + threadIdx.x;
  if (draw >= listed + anywhere) return;
  const UnitList list{coords, members, starts, listed_units, skipped};
  double weight = draw < listed ? listed_weight : anywhere_weight;
  offset place = -1;
  int unit[ORDER];
  if (draw < listed) {
    const double within = weight == 1 ? 0 : random_fraction(key, draw * ORDER);
    place = lesser(offset((draw + within) * weight), listed_units - 1);
    const int* own = list.head(place);
#pragma unroll
    for (int n = 0; n < ORDER; ++n) unit[n] = n == skipped ? 0 : __ldg(own + n);
  } else {
    offset number = draw - listed, stride = 1, cell = 0;
#pragma unroll
    for (int n = ORDER - 1; n >= 0; --n) {
      const int length = n == skipped ? 1 : __ldg(lengths + n);
      if (weight == 1) {
        unit[n] = int(number % length);
        number /= length;
      } else {
        unit[n] = int(random_fraction(key, draw * ORDER + n) * length);
      }
      if (!coords) {
        cell += unit[n] * stride;
        stride *= __ldg(lengths + n);
      }
    }
    if (!coords) {
      place = cell;
    } else if (overlap != AS_ZERO) {
      place = list.find(unit);
      if (overlap == LEAVE_OUT && place >= 0) {
        place = -1;
        weight = 0;
      }
    }
  }
#pragma unroll
  for (int n = 0; n < ORDER; ++n) indices[draw * ORDER + n] = unit[n];
  places[draw] = place;
  weights[draw] = weight;
  if (drawn) drawn[draw] = place < 0 ? 0 : __ldg(values + place);
}
