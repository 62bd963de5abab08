// What the kernels use of CUDA C++, for a host compiler. It is compiled with -fsanitize=thread, whose hooks
// runtime.cpp supplies, so every access that a kernel makes to memory is checked there.
#pragma once
#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>

using std::exp, std::expm1, std::fabs, std::fmax, std::fmin, std::isfinite, std::log, std::log1p, std::pow, std::sqrt;

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
// All fibres run on one thread, so they share this. The alignment leaves a gap after each array, for overruns.
#define __shared__ __attribute__((aligned(65536))) thread_local

namespace simt {
struct Dim {
  unsigned x, y, z;
};
Dim thread_index(), block_index(), block_size(), grid_size();
bool barrier(bool vote, int line);
unsigned long long shuffle(unsigned mask, unsigned long long bits, int source, int width, bool is_xor, int line);
float atomic_add(float*, float);
double atomic_add(double*, double);
int atomic_swap_if(int*, int expected, int value);
void read_only(const void*);

template <typename T>
__attribute__((no_sanitize_thread)) T shuffle_value(unsigned mask, T value, int source, int width, bool is_xor, int line) {
  unsigned long long bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  bits = shuffle(mask, bits, source, width, is_xor, line);
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// A kernel's parameters as the compiler sees them, such as "i4 *f8 cu4": c is a pointer to const.
template <typename T>
char* describe(char* out) {
  using Pointee = std::remove_pointer_t<T>;
  using Number = std::remove_const_t<Pointee>;
  if (std::is_pointer_v<T>) *out++ = std::is_const_v<Pointee> ? 'c' : '*';
  *out++ = std::is_same_v<Number, bool> ? 'b' : std::is_floating_point_v<Number> ? 'f' : std::is_signed_v<Number> ? 'i' : 'u';
  *out++ = '0' + sizeof(Number);
  *out++ = ' ';
  return out;
}

template <typename... T>
void describe(void (*)(T...), char* out) {
  ((out = describe<T>(out)), ...);
}

// Each argument has a slot of eight bytes.
template <typename... T, std::size_t... I>
__attribute__((no_sanitize_thread)) void call(void (*kernel)(T...), const char* slots, std::index_sequence<I...>) {
  kernel(*reinterpret_cast<const T*>(slots + 8 * I)...);
}

template <typename... T>
void call(void (*kernel)(T...), const char* slots) {
  call(kernel, slots, std::index_sequence_for<T...>{});
}
}  // namespace simt

#define threadIdx simt::thread_index()
#define blockIdx simt::block_index()
#define blockDim simt::block_size()
#define gridDim simt::grid_size()
#define __syncthreads() void(simt::barrier(true, __LINE__))
#define __syncthreads_and(vote) simt::barrier(vote, __LINE__)
#define atomicAdd simt::atomic_add
#define atomicCAS simt::atomic_swap_if

template <typename T>
T __shfl_sync(unsigned mask, T value, int source, int width = 32, int line = __builtin_LINE()) {
  return simt::shuffle_value(mask, value, source, width, false, line);
}

template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int distance, int width = 32, int line = __builtin_LINE()) {
  return simt::shuffle_value(mask, value, distance, width, true, line);
}

template <typename T>
T __ldg(const T* address) {
  simt::read_only(address);
  return *address;
}

inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) { return (unsigned __int128)a * b >> 64; }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

__shared__ double dynamic_shared[256 * 1024 / sizeof(double)];
extern "C" void* simt_dynamic_shared() { return dynamic_shared; }

#define SIMT_EXPORT(kernel)                                                        \
  extern "C" void simt_call_##kernel(const char* slots) { simt::call(kernel, slots); } \
  extern "C" void simt_describe_##kernel(char* out) { simt::describe(kernel, out); }
