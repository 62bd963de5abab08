// Branches, barriers, and the instructions in which the lanes of a warp exchange values.
#pragma once
#include <algorithm>

#include "memory.h"
#include "warp.h"

inline int barrier_votes;  // The threads of the block that came to the barrier with a true predicate.

inline void set_aside(Warp& warp, Lanes lanes, int place) {
  for_each(lanes, [&](int lane) { warp.places[lane] = place; });
  warp.active &= ~lanes;
}

inline Lanes true_lanes(const Word* predicates) {
  Lanes lanes = 0;
  for (int lane = 0; lane < WARP; ++lane) lanes |= Lanes(predicates[lane] != 0) << lane;
  return lanes;
}

template <bool WANTED>
void branch(Warp& warp, Instruction& instruction) {
  const Lanes met = true_lanes(warp.operand(instruction, 0)), taken = warp.active & (WANTED ? met : ~met);
  if (taken == warp.active) {
    warp.next = instruction.number;
  } else if (taken) {
    set_aside(warp, taken, instruction.number);
    warp.rejoin = std::min<int>(warp.rejoin, instruction.number);
  }
}

inline void leave(Warp& warp, Instruction&) {
  warp.live &= ~warp.active;
  warp.active = warp.at_collective = 0;  // Lanes that were waiting for these try again.
}

inline void barrier(Warp& warp, Instruction& instruction) {
  barrier_votes += std::popcount(warp.active & true_lanes(warp.operand(instruction, 0)));
  warp.at_barrier |= warp.active;
  set_aside(warp, warp.active, warp.next);
}

// Whether all lanes of the mask, the last operand, have come to this instruction. If not, the active ones wait.
inline bool gathered(Warp& warp, Instruction& instruction) {
  const int here = warp.next - 1;
  Lanes arrived = warp.active;
  for_each(warp.at_collective, [&](int lane) { arrived |= Lanes(warp.places[lane] == here) << lane; });
  if (arrived != ALL_LANES) {
    Lanes needed = 0;
    for_each(arrived, [&](int lane) { needed |= warp.operand(instruction, instruction.count - 1)[lane]; });
    // A GPU doesn't wait for lanes that have exited, but what they would have given is then undefined.
    if (needed & (memory.checked ? ALL_LANES : warp.live) & ~arrived) {
      warp.at_collective |= warp.active;
      set_aside(warp, warp.active, here);
      return false;
    }
  }
  warp.active = arrived;
  warp.at_collective &= ~arrived;
  return true;
}

enum Shuffle { UP, DOWN, BUTTERFLY, INDEX };

// The operands are the result, whether its source was in range, the value, the lane or distance, the clamp, and the mask.
template <Shuffle KIND>
void shuffle(Warp& warp, Instruction& instruction) {
  if (!gathered(warp, instruction)) return;
  Register values;
  std::memcpy(values.lanes, warp.operand(instruction, 2), sizeof values);
  Word *results = warp.operand(instruction, 0), *valid = warp.operand(instruction, 1);
  const Word *numbers = warp.operand(instruction, 3), *clamps = warp.operand(instruction, 4);
  const auto fetch = [&](int lane) {
    const int number = numbers[lane] & 31, segment = clamps[lane] >> 8 & 31;
    const int bound = (lane & segment) | (clamps[lane] & 31 & ~segment);
    const int source = KIND == UP          ? lane - number
                       : KIND == DOWN      ? lane + number
                       : KIND == BUTTERFLY ? lane ^ number
                                           : (lane & segment) | (number & ~segment);
    const bool in_range = KIND == UP ? source >= bound : source <= bound;
    results[lane] = values.lanes[in_range ? source : lane];
    valid[lane] = in_range;
  };
  if (warp.active != ALL_LANES) return for_each(warp.active, fetch);
#pragma GCC ivdep
  for (int lane = 0; lane < WARP; ++lane) fetch(lane);
}

// Each lane gets `Combine` of the values of its mask's lanes, folded from `FIRST`.
template <typename T, T FIRST, typename Combine>
void define_reduction(const std::string& name, Combine) {
  operations[name] = [](Warp& warp, Instruction& instruction) {
    if (!gathered(warp, instruction)) return;
    Register values;
    std::memcpy(values.lanes, warp.operand(instruction, 1), sizeof values);
    for_each(warp.active, [&](int lane) {
      T total = FIRST;
      const Lanes members = warp.active & warp.operand(instruction, 2)[lane];
      for_each(members, [&](int other) { total = Combine{}(total, as<T>(values.lanes[other]), other); });
      warp.operand(instruction, 0)[lane] = word_of(total);
    });
  };
}

template <typename T>
void define_redux() {
  using Limits = std::numeric_limits<T>;
  define_reduction<T, 0>("redux.add" + suffix<T>(), [](T total, T value, int) { return total + value; });
  define_reduction<T, Limits::max()>("redux.min" + suffix<T>(), [](T total, T value, int) { return std::min(total, value); });
  define_reduction<T, Limits::min()>("redux.max" + suffix<T>(), [](T total, T value, int) { return std::max(total, value); });
}

inline void define_control() {
  using u32 = uint32_t;
  operations["bra"] = [](Warp& warp, Instruction& instruction) { warp.next = instruction.number; };
  operations["bra.if"] = branch<true>;
  operations["bra.unless"] = branch<false>;
  operations["exit"] = leave;
  operations["trap"] = [](Warp& warp, Instruction&) { throw Fault{"trap", warp.first_thread + std::countr_zero(warp.active)}; };
  operations["unknown"] = [](Warp& warp, Instruction&) { throw Fault{"an instruction that isn't simulated", warp.first_thread}; };
  operations["bar"] = barrier;
  operations["bar.warp"] = [](Warp& warp, Instruction& instruction) { gathered(warp, instruction); };
  operations["activemask.u32"] = [](Warp& warp, Instruction& instruction) {
    for_each(warp.active, [&](int lane) { warp.operand(instruction, 0)[lane] = warp.active; });
  };
  operations["shfl.up"] = shuffle<UP>;
  operations["shfl.down"] = shuffle<DOWN>;
  operations["shfl.bfly"] = shuffle<BUTTERFLY>;
  operations["shfl.idx"] = shuffle<INDEX>;
  define_reduction<u32, 0>("vote.ballot.u32", [](u32 total, u32 vote, int lane) { return total | vote << lane; });
  define_reduction<u32, 0>("vote.any.u32", [](u32 total, u32 vote, int) { return total | vote; });
  define_reduction<u32, 1>("vote.all.u32", [](u32 total, u32 vote, int) { return total & vote; });
  define_redux<uint32_t>();
  define_redux<int32_t>();
}
