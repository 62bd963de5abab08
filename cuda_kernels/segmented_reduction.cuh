// The segmented reduction over the nonzeros that every exact kernel is built on.
//
// Work is cut by nonzeros: each group of lanes takes `run` of them in the order of one mode, whatever rows they
// belong to. Its lanes fetch LANES nonzeros at once, one each, and then work through them together along the rank.
#pragma once
#include "rows.cuh"

// A nonzero's index in the pass's mode, and its pool row in each of the others.
struct Cell {
  int index;
  unsigned others[ORDER - 1];
};

struct Nonzeros {
  const int* coords;            // (count, ORDER)
  const unsigned* permutation;  // Into the pass's mode's order. Null where the coordinates are in it already.
  const unsigned* first_rows;   // Of each mode in the pool.
  offset count;
  int mode;

  __device__ __forceinline__ offset own_row(int index) const { return offset(__ldg(first_rows + mode)) + index; }

  // The nonzero at `place` of the pass, and its cell.
  __device__ __forceinline__ offset locate(offset place, int /* an earlier row */, Cell& cell) const {
    const offset nonzero = permutation ? __ldg(permutation + place) : place;
    const int* own = coords + nonzero * ORDER;
    cell.index = __ldg(own + mode);
#pragma unroll
    for (int k = 0; k < ORDER - 1; ++k) {
      const int other = k + (k >= mode);
      cell.others[k] = __ldg(first_rows + other) + __ldg(own + other);
    }
    return nonzero;
  }
};

__device__ __forceinline__ Cell cell_from_lane(const Cell& mine, int source) {
  Cell cell;
  cell.index = from_lane(mine.index, source);
#pragma unroll
  for (int k = 0; k < ORDER - 1; ++k) cell.others[k] = from_lane(mine.others[k], source);
  return cell;
}

// π: the product of the cell's rows in the other modes.
__device__ __forceinline__ Row<real> other_rows(const real* pool, const Cell& cell) {
  Row<real> product = load_row(pool, cell.others[0]);
#pragma unroll
  for (int k = 1; k < ORDER - 1; ++k) product = product * load_row(pool, cell.others[k]);
  return product;
}

// Sums per row of the pass's mode, without atomics and in a fixed order. `out` starts as zeros.
//
// A group sums in registers, and stores when the row changes. No row is stored twice, as it ends only once. The
// row that a run ends in is added afterwards: the block first merges those of its groups, and its very last row,
// which may go on in the next block, is left in `carries` for `add_carries`. A short mode or a heavy row thus costs
// one write per block.
template <typename Sum>
struct RowSums {
  Sum* out;
  int rank;
  double* carries;  // (blocks, WIDTH)
  int* carry_rows;
  Row<Sum> sum = {};

  __device__ __forceinline__ void add(const Row<Sum>& term) { sum = sum + term; }

  __device__ __forceinline__ void close(int row) {
#pragma unroll
    for (int c = 0; c < COLUMNS; ++c) {
      if (column(c) < rank) out[offset(row) * rank + column(c)] = sum.at[c];
      sum.at[c] = 0;
    }
  }

  __device__ __forceinline__ void finish(int row) {
    __shared__ int last_rows[GROUPS];
    if (lane() == 0) last_rows[group()] = row;
    if (threadIdx.x == BLOCK - 1) carry_rows[blockIdx.x] = row;
    __syncthreads();
    // The first group that ends in a row sums for all that do.
    const bool leads = group() == 0 || last_rows[group() - 1] != row;
    int end = group();
    while (leads && end < GROUPS && last_rows[end] == row) ++end;
#pragma unroll
    for (int c = 0; c < COLUMNS; ++c) {
      const double total = sum_groups(sum.at[c], group(), end);
      if (end == GROUPS) {
        carries[offset(blockIdx.x) * WIDTH + column(c)] = total;
      } else if (leads && column(c) < rank) {
        out[offset(row) * rank + column(c)] += Sum(total);
      }
    }
  }
};

// For a pass that wants only what its term keeps per nonzero.
struct NoSums {
  __device__ __forceinline__ void add(const Row<real>&) {}
  __device__ __forceinline__ void close(int) {}
  __device__ __forceinline__ void finish(int) {}
};

// The start of a term whose result is the model value, and which sums nothing.
struct ModelTerm {
  const real* pool;
  Row<real> own = {};

  __device__ __forceinline__ void open(offset row) { own = load_row(pool, row); }

  __device__ __forceinline__ Row<real> add(const Cell& cell, real, real& m) {
    m = sum_row(own * other_rows(pool, cell));
    return {};
  }
};

// A Term says what is computed:
//   open(pool_row)               the pass enters this row of its mode;
//   add(cell, number, result)    returns what the nonzero adds to that row, and may set one result for the nonzero;
//   keep(nonzero, number, result)  gets that result back in one lane, so stores coalesce and a logarithm is taken once.
// `numbers` holds one number per nonzero, or is null. Places past the end repeat the last nonzero with the number 0.
template <typename List, typename Term, typename Sums>
__device__ __forceinline__ void traverse(const List& nonzeros, const real* numbers, int run, Term& term, Sums sums) {
  const offset first = (offset(blockIdx.x) * GROUPS + group()) * run + lane();
  int row = -1;
  for (int done = 0; done < run; done += LANES) {
    const bool inside = first + done < nonzeros.count;
    Cell mine;
    const offset nonzero = nonzeros.locate(inside ? first + done : nonzeros.count - 1, row, mine);
    const real number = inside && numbers ? __ldg(numbers + nonzero) : real(0);
    real kept = 0;
#pragma unroll 2
    for (int source = 0; source < LANES; ++source) {
      const Cell cell = cell_from_lane(mine, source);
      if (cell.index != row) {
        if (row >= 0) sums.close(row);
        row = cell.index;
        term.open(nonzeros.own_row(row));
      }
      real result = 0;
      sums.add(term.add(cell, from_lane(number, source), result));
      if (lane() == source) kept = result;
    }
    if (inside) term.keep(nonzero, number, kept);
  }
  sums.finish(row);
}
