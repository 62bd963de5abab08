// For chosen rows of one mode, the R × R matrix Σ u uᵀ over the row's nonzeros, where u = (√x / m) π.
//
// The chosen rows' nonzeros form one list, which the blocks share evenly: a heavy row is split, and light rows are
// taken many at a time. Each group makes one u in shared memory, and then the block adds all of those to a tile of
// the matrix that its threads hold in registers. Only a row that crosses a block's ends needs atomics.
#include "chosen_rows.cuh"
#include "poisson.cuh"

constexpr int SIDE = 16;  // The block's threads form a square,
constexpr int SPAN = WIDTH < 4 * SIDE ? (WIDTH + SIDE - 1) / SIDE : 4;  // in which each holds SPAN × SPAN entries.
constexpr int TILE = SIDE * SPAN;
static_assert(SIDE * SIDE == BLOCK, "A tile needs every thread.");

struct Tile {
  int top, left;  // Its first row and column.
  double sums[SPAN][SPAN] = {};

  // Tiles are numbered along the rows of the lower triangle.
  __device__ __forceinline__ explicit Tile(int number) {
    int row = 0;
    while (number > row) number -= ++row;
    top = row * TILE;
    left = number * TILE;
  }

  __device__ __forceinline__ void add_outer(const double* down, const double* across) {
#pragma unroll
    for (int a = 0; a < SPAN; ++a) {
#pragma unroll
      for (int b = 0; b < SPAN; ++b) sums[a][b] += down[a * SIDE + threadIdx.x / SIDE] * across[b * SIDE + threadIdx.x % SIDE];
    }
  }

  __device__ __forceinline__ void flush(double* matrix, int rank, bool alone) {
    const auto write = [&](int i, int j, double value) {
      double* entry = matrix + offset(i) * rank + j;
      if (alone) {
        *entry = value;
      } else {
        atomicAdd(entry, value);
      }
    };
#pragma unroll
    for (int a = 0; a < SPAN; ++a) {
#pragma unroll
      for (int b = 0; b < SPAN; ++b) {
        const int i = top + a * SIDE + threadIdx.x / SIDE, j = left + b * SIDE + threadIdx.x % SIDE;
        if (i < rank && j < rank) {
          write(i, j, sums[a][b]);
          if (top != left) write(j, i, sums[a][b]);
        }
        sums[a][b] = 0;
      }
    }
  }
};

// The part of `u` that lies in the TILE columns from `first` on.
__device__ __forceinline__ void stage(const Row<double>& u, int first, double* staged) {
#pragma unroll
  for (int c = 0; c < COLUMNS; ++c) {
    if (column(c) >= first && column(c) < first + TILE) staged[column(c) - first] = u.at[c];
  }
}

// Each chosen row is at its own row of `points`, which is padded like the pool. Without points, u is π.
// `out` starts as zeros.
extern "C" __global__ void __launch_bounds__(BLOCK, MIN_BLOCKS)
    row_hessians(const int* coords, const unsigned* first_rows, long long count, int run, const unsigned* permutation,
                 int mode, int chosen, const long long* ends, const long long* stops, int rank, const real* values,
                 const real* pool, const real* points, real limit, double* out) {
  __shared__ double down[GROUPS][TILE], across[GROUPS][TILE];
  __shared__ int staged_rows[GROUPS];
  const offset first = offset(blockIdx.x) * GROUPS * run, last = lesser(first + GROUPS * run, count);
  // A tile may reach past the padded row, where nothing is staged.
  for (int at = lane(); at < TILE; at += LANES) down[group()][at] = across[group()][at] = 0;
  const ChosenRows rows{{coords, permutation, first_rows, count, mode}, count, chosen, ends, stops};
  Tile tile(blockIdx.y);
  int row = rows.row_at(first, 0);
  const auto flush = [&] {
    const bool alone = (row ? ends[row - 1] : 0) >= first && ends[row] <= last;
    tile.flush(out + offset(row) * rank * rank, rank, alone);
  };
  for (offset batch = first; batch < last; batch += GROUPS) {
    Cell cell;
    const real x = values[rows.locate(lesser(batch + group(), last - 1), row, cell)];
    const Row<real> others = other_rows(pool, cell);
    double root = 1;
    if (points) root = guarded_ratio(x, sum_row(load_row(points, cell.index) * others), limit) / sqrt(double(x));
    const Row<double> u = scaled(root, others);
    __syncthreads();  // The last batch is used up.
    stage(u, tile.top, down[group()]);
    stage(u, tile.left, across[group()]);
    if (lane() == 0) staged_rows[group()] = cell.index;
    __syncthreads();  // This one is staged.
    for (int k = 0; k < lesser(last - batch, offset(GROUPS)); ++k) {
      if (staged_rows[k] != row) {
        flush();
        row = staged_rows[k];
      }
      tile.add_outer(down[k], across[k]);
    }
  }
  flush();
}
