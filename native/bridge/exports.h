// How C++ functions reach JavaScript. Their TypeScript declarations are in src/core/addon-types.ts, or for a
// routine in its own file under src/array/routines.
#pragma once

#include <vector>

#include "bridge/value.h"

namespace tilewise {

// Identifies one JavaScript thread for as long as it lives.
using Caller = const void*;

// One call from JavaScript. `call[0]` is its first argument.
struct Call {
  Value arguments;
  Caller caller;

  const Value& operator[](size_t index) const { return arguments.at(index); }
};

struct Export {
  const char* name;
  Value (*function)(const Call&);
};

// The functions of one file, which native/addon.cc lists. Each is exported twice: as `addon.name`, and as
// `addon.later.name`, which runs off the JavaScript thread.
using Exports = std::vector<Export>;

// Makes the process wait, as it exits, for calls still running off thread. Exit handlers run newest
// first, so call this after loading a library whose static objects those calls use.
void finish_calls_before_exit();

}  // namespace tilewise
