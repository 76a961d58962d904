#include "kernels/catalog.h"

#include <dlfcn.h>

#include <cstdlib>
#include <string>
#include <string_view>
#include <unordered_map>

#include "bridge/failure.h"

#define DECLARE_LOOPS(set)    \
  namespace set {             \
  void add_arithmetic();      \
  void add_comparisons();     \
  void add_casts();           \
  void add_transcendentals(); \
  void add_reducers();        \
  void add_strides();         \
  static void add_all() {     \
    add_arithmetic();         \
    add_comparisons();        \
    add_casts();              \
    add_transcendentals();    \
    add_reducers();           \
    add_strides();            \
  }                           \
  }

namespace tilewise {

DECLARE_LOOPS(baseline)
#ifdef __x86_64__
DECLARE_LOOPS(avx2)
DECLARE_LOOPS(avx512)
#endif

namespace {

// The tables are never destroyed, since threads may still compute while the process exits.
auto& kernels = *new std::unordered_map<std::string, Kernel>;
auto& reducers = *new std::unordered_map<std::string, Reducer>;

// Adds the loops of the best instruction set that the processor has and TILEWISE_SIMD allows, and names it.
const char* add_best_loops() {
#ifdef __x86_64__
  const char* setting = std::getenv("TILEWISE_SIMD");
  const std::string_view ceiling = setting ? setting : "";
  const bool use_avx2 =
      ceiling != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (use_avx2 && ceiling != "avx2" && __builtin_cpu_supports("avx512f") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vl")) {
    avx512::add_all();
    return "avx512";
  }
  if (use_avx2) {
    avx2::add_all();
    return "avx2";
  }
#endif
  baseline::add_all();
  return "baseline";
}

template <class Entry>
const Entry& find(const std::unordered_map<std::string, Entry>& entries, const char* name) {
  instruction_set();
  const auto found = entries.find(name);
  if (found == entries.end()) throw Failure("INTERNAL", std::string("the addon has no loop for ") + name);
  return found->second;
}

}  // namespace

void add_kernel(const char* operation, const char* type, const Kernel& kernel) {
  kernels[std::string(operation) + ":" + type] = kernel;
}

void add_reducer(const char* operation, const char* type, const Reducer& reducer) {
  reducers[std::string(operation) + ":" + type] = reducer;
}

void* find_vector_function([[maybe_unused]] const char* name, [[maybe_unused]] size_t lanes,
                           [[maybe_unused]] size_t item_size, [[maybe_unused]] size_t arity) {
#ifdef __x86_64__
  // The functions are looked up rather than linked, since what libmvec holds depends on the version of glibc.
  static void* const library = dlopen("libmvec.so.1", RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) return nullptr;
  const size_t width = lanes * item_size;
  // The vector function ABI has a letter for each instruction set.
  const char* set = "b";
  if (width == 32) set = "d";
  if (width == 64) set = "e";
  const std::string symbol = std::string("_ZGV") + set + "N" + std::to_string(lanes) +
                             std::string(arity, 'v') + "_" + name + (item_size == sizeof(float) ? "f" : "");
  return dlsym(library, symbol.c_str());
#else
  return nullptr;
#endif
}

const Kernel& find_kernel(const char* name) { return find(kernels, name); }

const Reducer& find_reducer(const char* name) { return find(reducers, name); }

const char* instruction_set() {
  static const char* const chosen = add_best_loops();
  return chosen;
}

}  // namespace tilewise
