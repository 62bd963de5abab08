// The nonzeros of some rows of one mode, as one list that a pass can take. A cell's index is its row's place among
// the chosen ones.
#pragma once
#include "segmented_reduction.cuh"

struct ChosenRows {
  Nonzeros all;
  offset count;
  int chosen;
  const offset* ends;   // Where each chosen row ends in the list,
  const offset* stops;  // and in the mode's order.

  // The first row whose nonzeros end after `place`. `low` is one that is known to be no later, and is mostly it.
  __device__ __forceinline__ int row_at(offset place, int low) const {
    if (place < __ldg(ends + low)) return low;
    for (int high = chosen; low < high;) {
      const int middle = low + (high - low) / 2;
      if (__ldg(ends + middle) <= place) {
        low = middle + 1;
      } else {
        high = middle;
      }
    }
    return low;
  }

  __device__ __forceinline__ offset locate(offset place, int earlier_row, Cell& cell) const {
    const int row = row_at(place, earlier_row < 0 ? 0 : earlier_row);
    const offset nonzero = all.locate(__ldg(stops + row) - (__ldg(ends + row) - place), 0, cell);
    cell.index = row;
    return nonzero;
  }

  __device__ __forceinline__ offset own_row(int index) const { return index; }
};
