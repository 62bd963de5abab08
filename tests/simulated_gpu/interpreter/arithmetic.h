// The instructions that work on each lane's own registers, as the PTX ISA defines them. Integers wrap (-fwrapv).
#pragma once
#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "warp.h"

template <typename Formula, typename... Arguments, size_t... K>
void apply_in_lanes(Warp& warp, Instruction& instruction, std::index_sequence<K...>) {
  Word* out = warp.operand(instruction, 0);
  const Word* in[] = {warp.operand(instruction, K + 1)...};
  const auto apply = [=](int lane) { out[lane] = word_of(Formula{}(as<Arguments>(in[K][lane])...)); };
  if (warp.active != ALL_LANES) return for_each(warp.active, apply);
#pragma GCC ivdep
  for (int lane = 0; lane < WARP; ++lane) apply(lane);
}

template <typename Formula, typename Result, typename... Arguments>
Operation in_lanes(Result (Formula::*)(Arguments...) const) {
  return [](Warp& warp, Instruction& instruction) {
    apply_in_lanes<Formula, Arguments...>(warp, instruction, std::index_sequence_for<Arguments...>{});
  };
}

// The first operand gets `Formula` of the others, each read as the type of its parameter.
template <typename T = void, typename Formula>
void define(std::string name, Formula) {
  if constexpr (!std::is_void_v<T>) name += suffix<T>();
  operations[name] = in_lanes(&Formula::operator());
}

inline Word low_bits(uint32_t count) { return count >= 64 ? ~Word(0) : (Word(1) << count) - 1; }

template <typename T>
void define_for_numbers() {
  define<T>("add", [](T a, T b) -> T { return a + b; });
  define<T>("sub", [](T a, T b) -> T { return a - b; });
  define<T>("neg", [](T a) -> T { return -a; });
  define<T>("setp.eq", [](T a, T b) { return a == b; });
  define<T>("setp.ne", [](T a, T b) { return a < b || a > b; });
  define<T>("setp.lt", [](T a, T b) { return a < b; });
  define<T>("setp.le", [](T a, T b) { return a <= b; });
  define<T>("setp.gt", [](T a, T b) { return a > b; });
  define<T>("setp.ge", [](T a, T b) { return a >= b; });
}

template <typename T, typename Wide>
void define_for_integers() {
  using Unsigned = std::make_unsigned_t<T>;
  static constexpr uint32_t BITS = 8 * sizeof(T);
  define_for_numbers<T>();
  define<T>("mul.lo", [](T a, T b) -> T { return a * b; });
  define<T>("mul.hi", [](T a, T b) -> T { return Wide(a) * b >> BITS; });
  define<T>("mad.lo", [](T a, T b, T c) -> T { return a * b + c; });
  if constexpr (BITS < 64) {
    define<T>("mul.wide", [](T a, T b) -> Wide { return Wide(a) * b; });
    define<T>("mad.wide", [](T a, T b, Wide c) -> Wide { return Wide(a) * b + c; });
  }
  // A GPU doesn't trap where a quotient is undefined or overflows.
  define<T>("div", [](T a, T b) -> T { return b == 0 ? T(-1) : std::is_signed_v<T> && b == T(-1) ? -a : a / b; });
  define<T>("rem", [](T a, T b) -> T { return b == 0 ? T(-1) : std::is_signed_v<T> && b == T(-1) ? 0 : a % b; });
  define<T>("abs", [](T a) -> T { return a < 0 ? -a : a; });
  define<T>("min", [](T a, T b) { return std::min(a, b); });
  define<T>("max", [](T a, T b) { return std::max(a, b); });
  define<T>("shr", [](T a, uint32_t n) -> T { return n < BITS ? a >> n : a < 0 ? -1 : 0; });
  define<T>("bfe", [](T a, uint8_t first, uint8_t count) -> T {
    const Word field = Word(a >> std::min<uint32_t>(first, BITS - 1)) & low_bits(count);
    if constexpr (std::is_signed_v<T>) return count && field >> std::min(count - 1, 63) ? field | ~low_bits(count) : field;
    return first < BITS ? field : 0;
  });
  if constexpr (std::is_unsigned_v<T>) {
    define<T>("and", [](T a, T b) -> T { return a & b; });
    define<T>("or", [](T a, T b) -> T { return a | b; });
    define<T>("xor", [](T a, T b) -> T { return a ^ b; });
    define<T>("not", [](T a) -> T { return ~a; });
    define<T>("shl", [](T a, uint32_t n) -> T { return n < BITS ? a << n : 0; });
    define<T>("popc", [](Unsigned a) { return std::popcount(a); });
    define<T>("clz", [](Unsigned a) { return std::countl_zero(a); });
    define<T>("bfind", [](Unsigned a) { return int(std::bit_width(a)) - 1; });
    define<T>("bfind.shiftamt", [](Unsigned a) { return a ? std::countl_zero(a) : -1; });
    define<T>("bfi", [](T field, T into, uint8_t first, uint8_t count) -> T {
      return first >= BITS ? into : (into & ~(low_bits(count) << first)) | (field & low_bits(count)) << first;
    });
  }
}

// Instructions that a GPU approximates are exact here.
template <typename T>
void define_for_floats() {
  define_for_numbers<T>();
  define<T>("mul", [](T a, T b) { return a * b; });
  define<T>("div", [](T a, T b) { return a / b; });
  define<T>("fma", [](T a, T b, T c) { return std::fma(a, b, c); });
  define<T>("abs", [](T a) { return std::fabs(a); });
  define<T>("min", [](T a, T b) { return std::fmin(a, b); });
  define<T>("max", [](T a, T b) { return std::fmax(a, b); });
  define<T>("copysign", [](T sign, T size) { return std::copysign(size, sign); });
  define<T>("rcp", [](T a) { return 1 / a; });
  define<T>("sqrt", [](T a) { return std::sqrt(a); });
  define<T>("rsqrt", [](T a) { return 1 / std::sqrt(a); });
  define<T>("ex2", [](T a) { return std::exp2(a); });
  define<T>("lg2", [](T a) { return std::log2(a); });
  define<T>("sin", [](T a) { return std::sin(a); });
  define<T>("cos", [](T a) { return std::cos(a); });
  define<T>("tanh", [](T a) { return std::tanh(a); });
  define<T>("rni", [](T a) { return std::nearbyint(a); });
  define<T>("rzi", [](T a) { return std::trunc(a); });
  define<T>("rmi", [](T a) { return std::floor(a); });
  define<T>("rpi", [](T a) { return std::ceil(a); });
  define<T>("sat", [](T a) { return a > 0 ? std::min(a, T(1)) : T(0); });
  define<T>("setp.equ", [](T a, T b) { return !(a < b || a > b); });
  define<T>("setp.neu", [](T a, T b) { return a != b; });
  define<T>("setp.ltu", [](T a, T b) { return !(a >= b); });
  define<T>("setp.leu", [](T a, T b) { return !(a > b); });
  define<T>("setp.gtu", [](T a, T b) { return !(a <= b); });
  define<T>("setp.geu", [](T a, T b) { return !(a < b); });
  define<T>("setp.nan", [](T a, T b) { return a != a || b != b; });
  define<T>("setp.num", [](T a, T b) { return a == a && b == b; });
  define<T>("testp.finite", [](T a) { return std::isfinite(a); });
  define<T>("testp.infinite", [](T a) { return std::isinf(a); });
  define<T>("testp.notanumber", [](T a) { return a != a; });
}

// From floating point to an integer, a GPU clamps. NaN becomes 0 between 32-bit types, and otherwise the top bit alone.
template <typename To, typename From>
To converted(From value) {
  if constexpr (std::is_integral_v<To> && std::is_floating_point_v<From>) {
    using Limits = std::numeric_limits<To>;
    if (value != value) return sizeof(To) < 8 && sizeof(From) < 8 ? 0 : To(Word(1) << (8 * sizeof(To) - 1));
    if (value <= From(Limits::min())) return Limits::min();
    if (value >= From(Limits::max())) return Limits::max();
  }
  return To(value);
}

template <typename To, typename From>
void define_conversion() {
  define<From>("cvt" + suffix<To>(), [](From value) { return converted<To>(value); });
}

template <typename... Types>
void define_conversions() {
  ([]<typename To>(To) { (define_conversion<To, Types>(), ...); }(Types{}), ...);
}

inline uint32_t permuted_bytes(uint32_t low, uint32_t high, uint32_t selectors) {
  uint32_t result = 0;
  for (int k = 0; k < 4; ++k, selectors >>= 4) {
    const int8_t byte = (Word(high) << 32 | low) >> 8 * (selectors & 7);
    result |= uint32_t(uint8_t(selectors & 8 ? byte >> 7 : byte)) << 8 * k;
  }
  return result;
}

inline void define_arithmetic() {
  using u32 = uint32_t;
  define_for_integers<uint16_t, uint32_t>();
  define_for_integers<int16_t, int32_t>();
  define_for_integers<uint32_t, uint64_t>();
  define_for_integers<int32_t, int64_t>();
  define_for_integers<uint64_t, unsigned __int128>();
  define_for_integers<int64_t, __int128>();
  define_for_floats<float>();
  define_for_floats<double>();
  define_conversions<uint8_t, int8_t, uint16_t, int16_t, uint32_t, int32_t, uint64_t, int64_t, float, double>();
  define("mov", [](Word a) { return a; });
  define("selp", [](Word a, Word b, Word choice) { return choice ? a : b; });
  define<u32>("prmt", [](u32 a, u32 b, u32 selectors) { return permuted_bytes(a, b, selectors); });
  define<u32>("shf.l.wrap", [](u32 a, u32 b, u32 n) -> u32 { return (Word(b) << 32 | a) << n % 32 >> 32; });
  define<u32>("shf.r.wrap", [](u32 a, u32 b, u32 n) -> u32 { return (Word(b) << 32 | a) >> n % 32; });
  define<u32>("shf.l.clamp", [](u32 a, u32 b, u32 n) -> u32 { return (Word(b) << 32 | a) << std::min(n, 32u) >> 32; });
  define<u32>("shf.r.clamp", [](u32 a, u32 b, u32 n) -> u32 { return (Word(b) << 32 | a) >> std::min(n, 32u); });
}
