#include "tiledb/api.h"

#include <dlfcn.h>

#include <atomic>
#include <mutex>

#include "bridge/failure.h"

namespace tilewise::tiledb {
namespace {

Api functions;
std::atomic<bool> loaded{false};

template <class Function>
void look_up(void* library, const char* name, Function& function) {
  function = reinterpret_cast<Function>(dlsym(library, name));
  if (function == nullptr) throw Failure("SETUP", std::string("it lacks the function ") + name);
}

}  // namespace

void load_library(const std::string& path) {
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  if (loaded) return;
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) throw Failure("SETUP", dlerror());
#define LOOK_UP_FUNCTION(name, ...) look_up(library, "tiledb_" #name, functions.name);
#define LOOK_UP_FREE(Type, free) LOOK_UP_FUNCTION(free, )
  TILEDB_FUNCTIONS(LOOK_UP_FUNCTION)
  TILEDB_HANDLES(LOOK_UP_FREE)
  LOOK_UP_FUNCTION(datatype_size, )
  LOOK_UP_FUNCTION(version, )
  loaded = true;
}

const Api& api() {
  require(loaded, "libtiledb to be loaded");
  return functions;
}

}  // namespace tilewise::tiledb
