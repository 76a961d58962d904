// Plain data that crosses between JavaScript and C++. Exported functions see only these values, never
// Node-API, so each can run on the calling thread or on another.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include "bridge/failure.h"

namespace tilewise {

// A native object that JavaScript holds. It ends when closed or collected, once no call is using it.
struct Resource {
  virtual ~Resource() = default;
};

// Memory that stays valid while `owner` lives or, without one, until the call ends.
struct Bytes {
  std::byte* data = nullptr;
  size_t size = 0;
  std::shared_ptr<void> owner;

  static Bytes copy_of(const void* data, size_t size);
};

// The low 64 bits of a JavaScript bigint, which is two's complement for negative ones.
struct BigInteger {
  uint64_t bits;
};

// Any value of JavaScript that the addon takes or gives. The accessors throw if it is of another kind.
class Value {
 public:
  using List = std::vector<Value>;
  using Field = std::pair<std::string, Value>;
  using Record = std::vector<Field>;
  using Content = std::variant<std::monostate, bool, double, BigInteger, std::string, Bytes, List, Record,
                               std::shared_ptr<Resource>>;

  Value() = default;
  Value(bool content) : content_(content) {}
  Value(double content) : content_(content) {}
  Value(int32_t content) : content_(static_cast<double>(content)) {}
  Value(uint32_t content) : content_(static_cast<double>(content)) {}
  Value(BigInteger content) : content_(content) {}
  Value(const char* content) : content_(std::string(content)) {}
  Value(std::string content) : content_(std::move(content)) {}
  Value(Bytes content) : content_(std::move(content)) {}
  Value(List content) : content_(std::move(content)) {}
  Value(Record content) : content_(std::move(content)) {}
  template <class Kind>
  Value(std::shared_ptr<Kind> content) : content_(std::shared_ptr<Resource>(std::move(content))) {}

  const Content& content() const { return content_; }
  template <class Kind>
  bool is() const {
    return std::holds_alternative<Kind>(content_);
  }
  bool absent() const { return is<std::monostate>(); }

  bool flag() const { return as<bool>("a boolean"); }
  double number() const { return as<double>("a number"); }
  const std::string& text() const { return as<std::string>("a string"); }
  const Bytes& bytes() const { return as<Bytes>("a typed array"); }
  const List& list() const { return as<List>("a list"); }
  const Record& record() const { return as<Record>("an object"); }
  int64_t integer() const;
  size_t count() const;
  // A number or a bigint, as 64 bits.
  uint64_t bits() const;

  template <class Kind>
  std::shared_ptr<Kind> resource() const {
    auto found = std::dynamic_pointer_cast<Kind>(as<std::shared_ptr<Resource>>("an open handle"));
    require(found != nullptr, "a handle of another kind");
    return found;
  }

  // A field of a record, and an item of a list. One that is missing gives an absent value.
  const Value& operator[](std::string_view name) const;
  const Value& at(size_t index) const;

 private:
  template <class Kind>
  const Kind& as(const char* expectation) const {
    require(is<Kind>(), expectation);
    return std::get<Kind>(content_);
  }

  Content content_;
};

}  // namespace tilewise
