// Operations that give booleans, and the one that chooses by them.
#include "kernels/loops/loops.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

template <class T>
void where_loop(void* output, const void* const* inputs, size_t count) {
  T* __restrict results = static_cast<T*>(output);
  const Flag* __restrict conditions = static_cast<const Flag*>(inputs[0]);
  const T* __restrict chosen = static_cast<const T*>(inputs[1]);
  const T* __restrict otherwise = static_cast<const T*>(inputs[2]);
  for (size_t cell = 0; cell < count; ++cell) {
    const T a = chosen[cell], b = otherwise[cell];  // Loading both lets the choice be a vector blend.
    results[cell] = conditions[cell] ? a : b;
  }
}

template <class T>
void add_for_number(const char* type) {
  add_cheap_binary<T>("equal", type, [](T a, T b) { return Flag(a == b); });
  add_cheap_binary<T>("notEqual", type, [](T a, T b) { return Flag(a != b); });
  add_cheap_binary<T>("less", type, [](T a, T b) { return Flag(a < b); });
  add_cheap_binary<T>("lessEqual", type, [](T a, T b) { return Flag(a <= b); });
  add_kernel("where", type, {3, {sizeof(Flag), sizeof(T), sizeof(T)}, sizeof(T), where_loop<T>, {}});
}

template <class T>
void add_for_float(const char* type) {
  static constexpr T kInfinity = std::numeric_limits<T>::infinity();
  add_unary<T>("isnan", type, [](T a) { return Flag(a != a); });
  add_unary<T>("isinf", type, [](T a) { return Flag(C_MATH(fabs, a) == kInfinity); });
  add_unary<T>("isfinite", type, [](T a) { return Flag(C_MATH(fabs, a) < kInfinity); });
  add_unary<T>("signbit", type, [](T a) { return Flag(C_MATH(copysign, T(1), a) < 0); });
}

}  // namespace

void add_comparisons() {
  for_numbers([]<class T>(T, const char* type) { add_for_number<T>(type); });
  for_floats([]<class T>(T, const char* type) { add_for_float<T>(type); });
}

}  // namespace tilewise::INSTRUCTION_SET
