// A libtiledb context, and calls through it that throw on failure.
#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <tuple>
#include <type_traits>

#include "bridge/value.h"
#include "tiledb/api.h"

namespace tilewise::tiledb {

// The number of values in a cell whose length varies.
constexpr uint32_t kVariableLength = UINT32_MAX;

// What a C function returns through its last parameter.
template <class... Parameters>
using Output =
    std::remove_pointer_t<std::tuple_element_t<sizeof...(Parameters) - 1, std::tuple<Parameters...>>>;

// A libtiledb context. It has one slot for its last error, so calls that may overlap need a context each.
class Context : public Resource {
 public:
  explicit Context(const Value& parameters);

  Config* config() const { return config_.get(); }
  Vfs* vfs() const;

  template <class... Parameters, class... Arguments>
  void call(int32_t (*Api::*function)(Ctx*, Parameters...), const Arguments&... arguments) const {
    if ((api().*function)(handle_.get(), unwrap(arguments)...) != 0) throw_last_error();
  }

  // Calls a function, and returns what it writes to its last parameter.
  template <class... Parameters, class... Arguments>
  auto get(int32_t (*Api::*function)(Ctx*, Parameters...), const Arguments&... arguments) const {
    Output<Parameters...> output{};
    call(function, arguments..., &output);
    return output;
  }

  // Does what `get` does, for a function that gives a handle which we must free.
  template <class... Parameters, class... Arguments>
  auto make(int32_t (*Api::*function)(Ctx*, Parameters...), const Arguments&... arguments) const {
    return Owned<std::remove_pointer_t<Output<Parameters...>>>(get(function, arguments...));
  }

 private:
  template <class Argument>
  static const Argument& unwrap(const Argument& argument) {
    return argument;
  }
  template <class Handle>
  static Handle* unwrap(const Owned<Handle>& argument) {
    return argument.get();
  }
  static Text unwrap(const std::string& argument) { return argument.c_str(); }

  [[noreturn]] void throw_last_error() const;

  Owned<Config> config_;
  Owned<Ctx> handle_;
  mutable Owned<Vfs> vfs_;
  mutable std::mutex vfs_mutex_;
};

struct OpenArray : Resource {
  std::shared_ptr<Context> context;
  Owned<Array> handle;  // Freeing the handle closes the array.
  Code mode = 0;
};

inline Code code_of(const Value& value) { return static_cast<Code>(value.integer()); }

}  // namespace tilewise::tiledb
