// A warp of 32 lanes, and the instructions that it runs. One instruction is carried out for all active lanes at once.
#pragma once
#include <bit>
#include <cstdint>
#include <cstring>
#include <map>
#include <string>

using Word = uint64_t;   // What a lane holds in a register, whatever its type.
using Lanes = uint32_t;  // A bit for each lane.
constexpr int WARP = 32;
constexpr Lanes ALL_LANES = ~0u;

struct alignas(64) Register {
  Word lanes[WARP];
};

// The first registers of every kernel, in the order of SPECIAL_REGISTERS in assembler.py.
enum Special { TID = 0, NTID = 3, CTAID = 6, NCTAID = 9, LANEID = 12, WARPID, BARRIER_VOTES };

struct Warp;
struct Instruction;
using Operation = void (*)(Warp&, Instruction&);

// As INSTRUCTION in assembler.py.
struct Instruction {
  Operation run;
  int64_t number;    // The target of a branch, or the offset of an access to memory.
  int operands[6];   // Registers. Constants have registers too.
  int count;         // Of the operands.
  uint32_t control;  // Bits of the processor's MXCSR, for an instruction with its own rounding or flushing.
  uint64_t region;   // Where this instruction last found its address, and most likely will again.
};

// Lanes that part at a branch wait in `places`. Those furthest behind run first, and so catch up with the others.
struct Warp {
  Register* registers;
  int first_thread;
  Lanes present, live, active, at_collective, at_barrier;
  int next;    // The place of the active lanes,
  int rejoin;  // and the first place where others wait for their turn.
  int places[WARP];

  Word* operand(const Instruction& instruction, int number) const { return registers[instruction.operands[number]].lanes; }
};

// What a GPU would have turned into a wrong answer, a hang or a crash.
struct Fault {
  std::string what;
  int thread;
  Word address = 0;
};

template <typename Visit>
inline void for_each(Lanes lanes, Visit visit) {
  for (; lanes; lanes &= lanes - 1) visit(std::countr_zero(lanes));
}

template <typename T>
inline T as(Word word) {
  if constexpr (std::is_same_v<T, float>) return std::bit_cast<float>(uint32_t(word));
  if constexpr (std::is_same_v<T, double>) return std::bit_cast<double>(word);
  if constexpr (std::is_integral_v<T>) return T(word);
}

template <typename T>
inline Word word_of(T value) {
  if constexpr (std::is_same_v<T, float>) return std::bit_cast<uint32_t>(value);
  if constexpr (std::is_same_v<T, double>) return std::bit_cast<Word>(value);
  if constexpr (std::is_integral_v<T>) return Word(value);
}

// PTX's name for a type, with its dot.
template <typename T>
std::string suffix() {
  return (std::is_floating_point_v<T> ? ".f" : std::is_signed_v<T> ? ".s" : ".u") + std::to_string(8 * sizeof(T));
}

// By names such as "add.f64", which assembler.py looks up.
inline std::map<std::string, Operation> operations;
