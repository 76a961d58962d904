// Exact and correctly rounded operations. Integers wrap (-fwrapv), and no input traps.
#include "kernels/loops/loops.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

template <class T>
struct Division {
  T quotient, remainder;
};

// Python's division. The quotient rounds down, so the remainder has the divisor's sign. Integers divided by
// zero give zero.
template <class T>
Division<T> divide_down(T a, T b) {
  if constexpr (kIsFloat<T>) {
    const T truncated = C_MATH(fmod, a, b);
    if (b == 0) return {a / b, truncated};
    const bool adjust = truncated != 0 && (truncated < 0) != (b < 0);
    const T adjusted = adjust ? truncated + b : truncated;
    const T remainder = truncated == 0 ? C_MATH(copysign, T(0), b) : adjusted;
    const T nearly_whole = (a - truncated) / b - T(adjust);
    if (nearly_whole == 0) return {C_MATH(copysign, T(0), a / b), remainder};
    const T below = C_MATH(floor, nearly_whole);
    return {nearly_whole - below > T(0.5) ? below + 1 : below, remainder};
  } else {
    if (b == 0) return {0, 0};
    if constexpr (std::is_signed_v<T>) {
      if (b == -1) return {T(-a), 0};  // The processor traps on the smallest integer divided by -1.
      if (a % b != 0 && (a < 0) != (b < 0)) return {T(a / b - 1), T(a % b + b)};
    }
    return {T(a / b), T(a % b)};
  }
}

// 1, 0 or -1, and NaN for NaN.
template <class T>
T sign_of(T value) {
  if (value > 0) return T(1);
  if (value == 0) return T(0);
  return value == value ? T(-1) : value;
}

template <class T>
T integer_power(T base, T exponent) {
  T result = 1;
  for (auto bits = std::make_unsigned_t<T>(exponent); bits != 0; bits >>= 1) {
    if (bits & 1) result = T(result * base);
    base = T(base * base);
  }
  return result;
}

template <class T>
bool is_valid_shift(T distance) {
  return std::make_unsigned_t<T>(distance) < sizeof(T) * 8;
}

// SplitMix64 jumped to `position`: bits that depend on the key and the position alone.
uint64_t random_bits(uint64_t position, uint64_t key) {
  uint64_t bits = key + position * 0x9e3779b97f4a7c15;
  bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
  bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
  return bits ^ (bits >> 31);
}

// A random number in [0, 1), made by filling the fraction of a number in [1, 2).
double random_at(uint64_t position, uint64_t key) {
  return __builtin_bit_cast(double, (random_bits(position, key) >> 12) | 0x3ff0000000000000) - 1.0;
}

// Random integers from 0 to the third input, inclusive. Scaling 128 random bits leaves no bias worth a
// rejection loop.
void random_up_to(void* output, const void* const* inputs, size_t count) {
  using Wide = unsigned __int128;
  const auto input = [inputs](size_t place, size_t cell) {
    return static_cast<const uint64_t*>(inputs[place])[cell];
  };
  for (size_t cell = 0; cell < count; ++cell) {
    const Wide choices = Wide{input(2, cell)} + 1;
    const uint64_t position = 2 * input(0, cell), key = input(1, cell);
    const Wide scaled =
        random_bits(position, key) * choices + ((random_bits(position + 1, key) * choices) >> 64);
    static_cast<uint64_t*>(output)[cell] = static_cast<uint64_t>(scaled >> 64);
  }
}

constexpr uint64_t kSignBit = uint64_t{1} << 63;

// An integer that sorts as the value does, with -0 before +0 and NaN last.
uint64_t order_key(double value) {
  const auto bits = __builtin_bit_cast(uint64_t, value);
  const uint64_t key = bits ^ (-(bits >> 63) | kSignBit);
  return value == value ? key : ~uint64_t{0};
}

double from_order_key(uint64_t key) {
  return __builtin_bit_cast(double, key ^ (((key >> 63) - 1) | kSignBit));
}

template <class T>
void add_for_number(const char* type) {
  add_cheap_binary<T>("add", type, [](T a, T b) { return T(a + b); });
  add_cheap_binary<T>("subtract", type, [](T a, T b) { return T(a - b); });
  add_cheap_binary<T>("multiply", type, [](T a, T b) { return T(a * b); });
  add_binary<T>("maximum", type, [](T a, T b) { return larger(a, b); });
  add_binary<T>("minimum", type, [](T a, T b) { return smaller(a, b); });
  add_binary<T>("floorDivide", type, [](T a, T b) { return divide_down(a, b).quotient; });
  add_binary<T>("remainder", type, [](T a, T b) { return divide_down(a, b).remainder; });
  add_unary<T>("negative", type, [](T a) { return T(-a); });
  add_unary<T>("square", type, [](T a) { return T(a * a); });
  add_unary<T>("sign", type, [](T a) { return sign_of(a); });
}

template <class T>
void add_for_float(const char* type) {
  add_cheap_binary<T>("divide", type, [](T a, T b) { return a / b; });
  add_binary<T>("copysign", type, [](T a, T b) { return C_MATH(copysign, a, b); });
  add_binary<T>("nextafter", type, [](T a, T b) { return C_MATH(nextafter, a, b); });
  add_unary<T>("abs", type, [](T a) { return C_MATH(fabs, a); });
  add_unary<T>("sqrt", type, [](T a) { return C_MATH(sqrt, a); });
  add_unary<T>("ceil", type, [](T a) { return C_MATH(ceil, a); });
  add_unary<T>("floor", type, [](T a) { return C_MATH(floor, a); });
  add_unary<T>("trunc", type, [](T a) { return C_MATH(trunc, a); });
  add_unary<T>("round", type, [](T a) { return C_MATH(rint, a); });
}

template <class T>
void add_for_integer(const char* type) {
  add_unary<T>("abs", type, [](T a) { return a > 0 || std::is_unsigned_v<T> ? a : T(-a); });
  add_binary<T>("pow", type, [](T a, T b) { return integer_power(a, b); });
  add_binary<T>("bitwiseAnd", type, [](T a, T b) { return T(a & b); });
  add_binary<T>("bitwiseOr", type, [](T a, T b) { return T(a | b); });
  add_binary<T>("bitwiseXor", type, [](T a, T b) { return T(a ^ b); });
  add_unary<T>("bitwiseInvert", type, [](T a) { return T(~a); });
  add_binary<T>("bitwiseLeftShift", type, [](T a, T b) { return is_valid_shift(b) ? T(a << b) : T(0); });
  add_binary<T>("bitwiseRightShift", type, [](T a, T b) {
    constexpr int kAllButSign = sizeof(T) * 8 - 1;
    const T all_shifted_out = std::is_signed_v<T> ? T(a >> kAllButSign) : T(0);
    return is_valid_shift(b) ? T(a >> b) : all_shifted_out;
  });
}

}  // namespace

void add_arithmetic() {
  for_numbers([]<class T>(T, const char* type) { add_for_number<T>(type); });
  for_floats([]<class T>(T, const char* type) { add_for_float<T>(type); });
  for_integers([]<class T>(T, const char* type) { add_for_integer<T>(type); });
  add_cheap_binary<uint64_t>("random", "int64", [](uint64_t a, uint64_t b) { return random_at(a, b); });
  add_kernel("randomUpTo", "int64", {3, {8, 8, 8}, 8, random_up_to, {}});
  add_unary<double>("orderKey", "float64", [](double a) { return order_key(a); });
  add_unary<uint64_t>("fromOrderKey", "float64", [](uint64_t a) { return from_order_key(a); });
}

}  // namespace tilewise::INSTRUCTION_SET
