#include "bridge/value.h"

#include <cmath>

namespace tilewise {
namespace {

const Value kAbsent;
constexpr double kLargestExactInteger = 9007199254740992.0;

}  // namespace

Bytes Bytes::copy_of(const void* data, size_t size) {
  const auto* first = static_cast<const std::byte*>(data);
  auto owner = std::make_shared<std::vector<std::byte>>(first, first + size);
  return {owner->data(), size, owner};
}

int64_t Value::integer() const {
  const double value = number();
  require(std::abs(value) <= kLargestExactInteger && value == std::trunc(value), "a whole number");
  return static_cast<int64_t>(value);
}

size_t Value::count() const {
  const int64_t value = integer();
  require(value >= 0, "a count");
  return static_cast<size_t>(value);
}

uint64_t Value::bits() const {
  return is<BigInteger>() ? std::get<BigInteger>(content_).bits : static_cast<uint64_t>(integer());
}

const Value& Value::operator[](std::string_view name) const {
  for (const auto& [key, value] : record()) {
    if (key == name) return value;
  }
  return kAbsent;
}

const Value& Value::at(size_t index) const { return index < list().size() ? list()[index] : kAbsent; }

}  // namespace tilewise
