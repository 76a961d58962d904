#include "tiledb/context.h"

#include <sched.h>

#include <mutex>

#include "bridge/exports.h"

namespace tilewise {
namespace tiledb {
namespace {

[[noreturn]] void throw_error(Error* raw) {
  const Owned<Error> error(raw);
  Text message = nullptr;
  if (error) api().error_message(raw, &message);
  throw Failure("STORAGE", message ? message : "libtiledb failed without a message");
}

// Calls a function that has no context, and so reports an error through its last parameter.
template <class Function, class... Arguments>
void call_without_context(Function function, Arguments... arguments) {
  Error* error = nullptr;
  if (function(arguments..., &error) != 0) throw_error(error);
}

Owned<Config> default_config() {
  Config* config = nullptr;
  call_without_context(api().config_alloc, &config);
  return Owned<Config>(config);
}

// Threads started during this object's life inherit a policy under which waking does not preempt. When all
// cores are busy, a query's caller then does its work itself, with the tile in its own cache.
class BatchPolicyScope {
#ifdef SCHED_BATCH
 public:
  BatchPolicyScope() : changed_(sched_getscheduler(0) == SCHED_OTHER && set_policy(SCHED_BATCH)) {}
  ~BatchPolicyScope() {
    if (changed_) set_policy(SCHED_OTHER);
  }

 private:
  static bool set_policy(int policy) {
    const sched_param none{};
    return sched_setscheduler(0, policy, &none) == 0;
  }

  const bool changed_;
#endif
};

Value load(const Call& call) {
  load_library(call[0].text());
  int32_t major = 0, minor = 0, patch = 0;
  api().version(&major, &minor, &patch);
  return Value::List{major, minor, patch};
}

Value create_context(const Call& call) {
  auto context = std::make_shared<Context>(call[0]);
  // The first context creates the static objects that later calls rely on.
  static std::once_flag first;
  std::call_once(first, finish_calls_before_exit);
  return context;
}

Value list_parameters(const Call&) {
  const Owned<Config> config = default_config();
  ConfigIterator* raw = nullptr;
  call_without_context(api().config_iter_alloc, config.get(), nullptr, &raw);
  const Owned<ConfigIterator> iterator(raw);
  Value::List names;
  const auto is_done = [raw] {
    int32_t done = 0;
    call_without_context(api().config_iter_done, raw, &done);
    return done != 0;
  };
  while (!is_done()) {
    Text name = nullptr, value = nullptr;
    call_without_context(api().config_iter_here, raw, &name, &value);
    names.emplace_back(name);
    call_without_context(api().config_iter_next, raw);
  }
  return names;
}

}  // namespace

Context::Context(const Value& parameters) : config_(default_config()) {
  for (const auto& [name, value] : parameters.record()) {
    // A key may be any bytes but zero, which a JavaScript string cannot carry.
    const std::string text = value.is<Bytes>()
                                 ? std::string(reinterpret_cast<Text>(value.bytes().data), value.bytes().size)
                                 : value.text();
    call_without_context(api().config_set, config_.get(), name.c_str(), text.c_str());
  }
  Ctx* context = nullptr;
  [[maybe_unused]] const BatchPolicyScope policy;
  call_without_context(api().ctx_alloc_with_error, config_.get(), &context);
  handle_.reset(context);
}

// The file system is made once, since for an object store it holds the client and its connections.
Vfs* Context::vfs() const {
  const std::lock_guard lock(vfs_mutex_);
  if (!vfs_) vfs_ = make(&Api::vfs_alloc, nullptr);
  return vfs_.get();
}

void Context::throw_last_error() const {
  Error* error = nullptr;
  api().ctx_get_last_error(handle_.get(), &error);
  throw_error(error);
}

}  // namespace tiledb

Exports tiledb_context_exports() {
  using namespace tiledb;
  return {{"loadTileDB", load}, {"createContext", create_context}, {"listParameters", list_parameters}};
}

}  // namespace tilewise
