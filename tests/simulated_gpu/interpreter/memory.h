// Loads, stores and atomics. Every access must be aligned, and lie inside one of the launch's regions.
//
// A checked launch also stops at a read of shared memory that the block hasn't written, and at a race: two accesses
// to one place, of which one writes, that no barrier orders. Nothing orders blocks. Races are found from the accesses
// themselves, so finding one doesn't depend on the order in which threads happen to run.
#pragma once
#include <algorithm>
#include <cstdlib>
#include <span>

#include "warp.h"

constexpr Word LOCAL_WINDOW = 0x2000'0000;  // As in assembler.py.

// Who last made one kind of access to a place. An epoch ends at each barrier and with each block.
struct Mark {
  uint32_t epoch, thread;
};
constexpr uint32_t SEVERAL_THREADS = ~0u;

struct Shadow {
  Mark write, atomic, read;
};
using Access = Mark Shadow::*;

enum Space : Word { CONSTANT, GLOBAL, SHARED };
enum Use : Word { WRITTEN = 1, CACHED = 2 };

// As `Region` in kernels.py.
struct Region {
  Word first, bytes;
  char* data;
  Space space;
  Word grain;  // The bytes that one `Shadow` watches.
  Word uses;
  Shadow* shadows;

  bool holds(Word address, Word size) const { return address - first < bytes && address - first + size <= bytes; }
};

struct Memory {
  std::span<Region> regions;
  char* locals;
  Word local_bytes;  // Of each thread.
  bool checked;
  uint32_t epoch, first_epoch;  // The second is the block's.
  Word loaded;                  // Bytes, from global memory.
};
inline Memory memory;

inline void watch(Region& region, Word address, Word size, Access access, uint32_t thread) {
  const auto earlier_block = [&](Mark mark) { return region.space == GLOBAL && mark.epoch && mark.epoch < memory.first_epoch; };
  const auto other_thread = [&](Mark mark) { return mark.epoch == memory.epoch && mark.thread != thread; };
  if (!region.shadows) region.shadows = static_cast<Shadow*>(calloc(region.bytes / region.grain + 1, sizeof(Shadow)));
  const int shift = std::countr_zero(region.grain);
  const Word byte = address - region.first;
  for (Word cell = byte >> shift; cell << shift < byte + size; ++cell) {
    Shadow& shadow = region.shadows[cell];
    if (region.space == SHARED && access != &Shadow::write && shadow.write.epoch < memory.first_epoch) {
      throw Fault{"uninitialised shared memory", int(thread), address};
    }
    for (Access other : {&Shadow::write, &Shadow::atomic, &Shadow::read}) {
      const bool conflicts = other != access || access == &Shadow::write;
      if (conflicts && (other_thread(shadow.*other) || earlier_block(shadow.*other))) throw Fault{"race", int(thread), address};
    }
    // An access by an earlier block stays unordered with all that follows, so its mark is kept.
    Mark& mark = shadow.*access;
    if (!earlier_block(mark)) mark = {memory.epoch, other_thread(mark) ? SEVERAL_THREADS : thread};
  }
}

inline Region& region_of(Instruction& instruction, Word address, Word size, int thread) {
  if (instruction.region < memory.regions.size() && memory.regions[instruction.region].holds(address, size)) {
    return memory.regions[instruction.region];
  }
  const auto found = std::ranges::find_if(memory.regions, [=](const Region& own) { return own.holds(address, size); });
  if (found == memory.regions.end()) throw Fault{"out of bounds", thread, address};
  instruction.region = found - memory.regions.begin();
  return *found;
}

// Where a lane's access goes. An `ACCESS` of null is a read through the read-only cache, which sees no write of its launch.
template <Access ACCESS>
inline char* locate(Warp& warp, Instruction& instruction, int lane, Word size) {
  const Word address = warp.operand(instruction, 0)[lane] + instruction.number;
  const int thread = warp.first_thread + lane;
  constexpr bool writes = ACCESS == &Shadow::write || ACCESS == &Shadow::atomic;
  if (address & (size - 1)) throw Fault{"misaligned address", thread, address};
  if (address - LOCAL_WINDOW < memory.local_bytes) return memory.locals + thread * memory.local_bytes + (address - LOCAL_WINDOW);
  Region& region = region_of(instruction, address, size, thread);
  if (writes && region.space == CONSTANT) throw Fault{"write to constant memory", thread, address};
  if (!writes && region.space == GLOBAL) memory.loaded += size;
  if (memory.checked && region.space != CONSTANT) {
    region.uses |= writes ? WRITTEN : ACCESS ? 0 : CACHED;
    if (region.uses == (WRITTEN | CACHED)) throw Fault{"read-only load of an array that is written", thread, address};
    if constexpr (ACCESS != nullptr) watch(region, address, size, ACCESS, thread);
  }
  return region.data + (address - region.first);
}

// The first operand is the address, and the others are the parts of a vector.
template <typename T, Access ACCESS>
void load_or_store(Warp& warp, Instruction& instruction) {
  const int parts = instruction.count - 1;
  for_each(warp.active, [&](int lane) {
    T* place = reinterpret_cast<T*>(locate<ACCESS>(warp, instruction, lane, parts * sizeof(T)));
    for (int part = 0; part < parts; ++part) {
      Word& held = warp.operand(instruction, 1 + part)[lane];
      if constexpr (ACCESS == &Shadow::write) {
        place[part] = as<T>(held);
      } else {
        held = word_of(place[part]);
      }
    }
  });
}

// The operands are the address, the register for what was there, and two values.
template <typename T, typename Update>
void define_atomic(const std::string& name, Update) {
  operations["atom." + name + suffix<T>()] = [](Warp& warp, Instruction& instruction) {
    for_each(warp.active, [&](int lane) {
      T& place = *reinterpret_cast<T*>(locate<&Shadow::atomic>(warp, instruction, lane, sizeof(T)));
      const T before = place;
      place = Update{}(before, as<T>(warp.operand(instruction, 2)[lane]), as<T>(warp.operand(instruction, 3)[lane]));
      warp.operand(instruction, 1)[lane] = word_of(before);
    });
  };
}

template <typename T>
void define_accesses() {
  operations["ld" + suffix<T>()] = load_or_store<T, &Shadow::read>;
  operations["ld.nc" + suffix<T>()] = load_or_store<T, nullptr>;
  operations["st" + suffix<T>()] = load_or_store<T, &Shadow::write>;
  define_atomic<T>("add", [](T old, T value, T) -> T { return old + value; });
  if constexpr (std::is_integral_v<T>) {
    define_atomic<T>("min", [](T old, T value, T) { return std::min(old, value); });
    define_atomic<T>("max", [](T old, T value, T) { return std::max(old, value); });
    define_atomic<T>("and", [](T old, T value, T) -> T { return old & value; });
    define_atomic<T>("or", [](T old, T value, T) -> T { return old | value; });
    define_atomic<T>("xor", [](T old, T value, T) -> T { return old ^ value; });
    define_atomic<T>("exch", [](T, T value, T) { return value; });
    define_atomic<T>("cas", [](T old, T expected, T value) { return old == expected ? value : old; });
  }
}

template <typename... Types>
void define_memory() {
  (define_accesses<Types>(), ...);
}
