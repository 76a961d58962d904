// How C++ functions reach JavaScript. Their TypeScript declarations are in src/core/addon-types.ts.
#pragma once

#include <vector>

#include "bridge/value.h"

namespace tilewise {

// Identifies one JavaScript thread for as long as it lives.
using Caller = const void*;

struct Call {
  Value arguments;
  Caller caller;

  const Value& operator[](size_t index) const { return arguments.at(index); }
};

struct Export {
  const char* name;
  Value (*function)(const Call&);
};

// Each is exported twice: as `addon.name`, and as `addon.later.name`, which runs off the JavaScript thread.
using Exports = std::vector<Export>;

Exports memory_exports();
Exports kernel_exports();
Exports sparse_exports();
Exports scan_exports();
Exports picking_exports();
Exports sorting_exports();
Exports hashing_exports();
Exports accumulating_exports();
Exports product_exports();
Exports file_exports();
Exports process_exports();
Exports tiledb_context_exports();
Exports tiledb_array_exports();
Exports tiledb_schema_reading_exports();
Exports tiledb_schema_creation_exports();
Exports tiledb_query_exports();
Exports tiledb_selection_exports();
Exports tiledb_vfs_exports();
Exports tiledb_fragment_exports();

// Makes the process wait, as it exits, for calls still running off thread. Exit handlers run newest
// first, so call this after loading a library whose static objects those calls use.
void finish_calls_before_exit();

}  // namespace tilewise
