// Conversions between types. The kernel from int8 to float32 is named "float32:int8".
#include "kernels/loops/loops.h"

namespace tilewise::INSTRUCTION_SET {
namespace {

// C leaves a float that does not fit undefined. We give what x86 gives NumPy, on every processor.
template <class Integer, class Float>
Integer truncate_or_minimum(Float value) {
  constexpr Float kMinimum = static_cast<Float>(std::numeric_limits<Integer>::min());
  return static_cast<Integer>(((value >= kMinimum) & (value < -kMinimum)) ? value : kMinimum);
}

template <class To, class From>
To convert(From value) {
  if constexpr (!kIsFloat<From> || kIsFloat<To>) {
    return static_cast<To>(value);
  } else if constexpr (std::is_same_v<To, uint64_t>) {
    constexpr From kHalf = From(uint64_t{1} << 63);
    if (value >= kHalf) return To(truncate_or_minimum<int64_t>(value - kHalf)) ^ (uint64_t{1} << 63);
    return To(truncate_or_minimum<int64_t>(value));
  } else if constexpr (std::is_same_v<To, int64_t> || std::is_same_v<To, uint32_t>) {
    return To(truncate_or_minimum<int64_t>(value));
  } else {
    return To(truncate_or_minimum<int32_t>(value));
  }
}

template <class From>
void add_casts_from(const char* from) {
  add_unary<From>("bool", from, [](From value) { return Flag(value != 0); });
  for_numbers([from]<class To>(To, const char* to) {
    add_unary<From>(to, from, [](From value) { return convert<To>(value); });
  });
}

}  // namespace

void add_casts() {
  for_numbers([]<class From>(From, const char* from) { add_casts_from<From>(from); });
}

}  // namespace tilewise::INSTRUCTION_SET
