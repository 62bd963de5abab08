// Runs a grid: one block after another, and in a block one warp after another from barrier to barrier.
#include <xmmintrin.h>

#include <climits>
#include <cstdio>
#include <vector>

#include "arithmetic.h"
#include "control.h"
#include "memory.h"
#include "warp.h"

// As `_Launch` in kernels.py.
struct Launch {
  Instruction* code;
  const Word* constants;  // Pairs of a register and its value.
  Region* regions;
  Word constant_count, region_count, register_count, local_bytes, checked;
  Word grid[3], block[3];
  // What comes back.
  Word loaded, place, block_number, thread, address;
  char fault[80];
};

namespace {
const Warp* running;

// Makes the lanes that are furthest behind the active ones. False if all wait or have exited.
bool regroup(Warp& warp) {
  set_aside(warp, warp.active, warp.next);
  const Lanes ready = warp.live & ~warp.at_collective & ~warp.at_barrier;
  if (!ready) return false;
  warp.next = warp.rejoin = INT_MAX;
  for_each(ready, [&](int lane) { warp.next = std::min(warp.next, warp.places[lane]); });
  for_each(ready, [&](int lane) {
    if (warp.places[lane] == warp.next) {
      warp.active |= 1u << lane;
    } else {
      warp.rejoin = std::min(warp.rejoin, warp.places[lane]);
    }
  });
  return true;
}

void run_warp(Warp& warp, Instruction* code) {
  const unsigned usual = _mm_getcsr();
  running = &warp;
  while (regroup(warp)) {
    while (warp.active && warp.next < warp.rejoin) {
      Instruction& instruction = code[warp.next++];
      if (instruction.control) _mm_setcsr(usual | instruction.control);
      instruction.run(warp, instruction);
      if (instruction.control) _mm_setcsr(usual);
    }
  }
  if (warp.at_collective) {
    const int lane = std::countr_zero(warp.at_collective);
    warp.next = warp.places[lane] + 1;
    throw Fault{"divergent shuffle", warp.first_thread + lane};
  }
}

// CUDA asks that all threads of a block reach the same barrier, though a GPU may let it pass if they don't.
void check_barrier(std::span<Warp> warps, Warp& waiting) {
  running = &waiting;
  waiting.next = waiting.places[std::countr_zero(waiting.at_barrier)];
  for (const Warp& warp : warps) {
    for_each(warp.present, [&](int lane) {
      if (!(warp.at_barrier >> lane & 1) || warp.places[lane] != waiting.next) throw Fault{"divergent barrier", warp.first_thread + lane};
    });
  }
}

void fill(Warp& warp, Word number, Word value) { std::fill_n(warp.registers[number].lanes, WARP, value); }

// A number of a thread or block, as its x, y and z.
Word coordinate(Word number, const Word* sizes, int axis) {
  for (int before = 0; before < axis; ++before) number /= sizes[before];
  return number % sizes[axis];
}

void run_block(std::span<Warp> warps, const Launch& launch) {
  memory.first_epoch = ++memory.epoch;
  for (Region& region : memory.regions) {
    if (region.space == SHARED) std::memset(region.data, 0xff, region.bytes);  // NaN, or -1.
  }
  for (Warp& warp : warps) {
    warp.live = warp.active = warp.present;
    warp.next = 0;
    for (int axis = 0; axis < 3; ++axis) fill(warp, CTAID + axis, coordinate(launch.block_number, launch.grid, axis));
  }
  for (;; ++memory.epoch) {
    barrier_votes = 0;
    for (Warp& warp : warps) run_warp(warp, launch.code);
    const auto waiting = std::ranges::find_if(warps, [](const Warp& warp) { return warp.at_barrier; });
    if (waiting == warps.end()) return;
    if (memory.checked) check_barrier(warps, *waiting);
    for (Warp& warp : warps) {
      warp.at_barrier = 0;
      fill(warp, BARRIER_VOTES, barrier_votes);
    }
  }
}

std::vector<Warp> make_warps(const Launch& launch, int threads) {
  static std::vector<Register> registers;
  std::vector<Warp> warps((threads + WARP - 1) / WARP);
  registers.resize(std::max(registers.size(), warps.size() * launch.register_count));
  for (size_t number = 0; number < warps.size(); ++number) {
    Warp& warp = warps[number];
    warp.registers = &registers[number * launch.register_count];
    warp.first_thread = number * WARP;
    warp.present = low_bits(std::min(threads - warp.first_thread, WARP));
    for (Word k = 0; k < launch.constant_count; ++k) fill(warp, launch.constants[2 * k], launch.constants[2 * k + 1]);
    fill(warp, WARPID, number);
    for (int axis = 0; axis < 3; ++axis) {
      fill(warp, NTID + axis, launch.block[axis]);
      fill(warp, NCTAID + axis, launch.grid[axis]);
      for (int lane = 0; lane < WARP; ++lane) {
        warp.registers[TID + axis].lanes[lane] = coordinate(warp.first_thread + lane, launch.block, axis);
        warp.registers[LANEID].lanes[lane] = lane;
      }
    }
  }
  return warps;
}
}  // namespace

// Null for a name that isn't defined.
extern "C" Operation find_operation(const char* name) {
  if (operations.empty()) {
    define_arithmetic();
    define_memory<uint8_t, int8_t, uint16_t, int16_t, uint32_t, int32_t, uint64_t, int64_t, float, double>();
    define_control();
  }
  const auto found = operations.find(name);
  return found == operations.end() ? nullptr : found->second;
}

// One at a time. `fault` stays empty unless there is one.
extern "C" void run_grid(Launch& launch) {
  const int threads = launch.block[0] * launch.block[1] * launch.block[2];
  const Word blocks = launch.grid[0] * launch.grid[1] * launch.grid[2];
  std::vector<char> locals(threads * launch.local_bytes, -1);
  std::vector<Warp> warps = make_warps(launch, threads);
  memory = {{launch.regions, launch.region_count}, locals.data(), launch.local_bytes, launch.checked != 0};
  const unsigned control = _mm_getcsr();
  try {
    for (launch.block_number = 0; launch.block_number < blocks; ++launch.block_number) run_block(warps, launch);
  } catch (const Fault& fault) {
    launch.place = running->next - 1, launch.thread = fault.thread, launch.address = fault.address;
    std::snprintf(launch.fault, sizeof launch.fault, "%s", fault.what.c_str());
  }
  _mm_setcsr(control);
  launch.loaded = memory.loaded;
  for (Region& region : memory.regions) free(std::exchange(region.shadows, nullptr));
}
