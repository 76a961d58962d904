// The addon's entry point. It wraps each exported C++ function for JavaScript, to run at once or off thread.
#include <napi.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <optional>
#include <thread>

#include "bridge/convert.h"
#include "bridge/exports.h"
#include "memory/registry.h"

// The function in each file that lists what the file exports.
// clang-format off
#define FOR_EACH_EXPORTER(apply) \
  apply(memory_exports) \
  apply(kernel_exports) \
  apply(hashing_exports) \
  apply(sparse_exports) \
  apply(pipeline_exports) \
  apply(cumulative_exports) \
  apply(gather_exports) \
  apply(matmul_exports) \
  apply(position_exports) \
  apply(set_exports) \
  apply(sort_exports) \
  apply(chunk_file_exports) \
  apply(codec_exports) \
  apply(file_exports) \
  apply(process_exports) \
  apply(tiledb_array_exports) \
  apply(tiledb_context_exports) \
  apply(tiledb_dense_reader_exports) \
  apply(tiledb_direct_reader_exports) \
  apply(tiledb_fragment_exports) \
  apply(tiledb_query_exports) \
  apply(tiledb_schema_creation_exports) \
  apply(tiledb_schema_reading_exports) \
  apply(tiledb_selection_exports) \
  apply(tiledb_sparse_writer_exports) \
  apply(tiledb_vfs_exports)
// clang-format on

namespace tilewise {

#define DECLARE(exporter) Exports exporter();
FOR_EACH_EXPORTER(DECLARE)

namespace {

#define LIST(exporter) exporter,
constexpr Exports (*kExporters[])() = {FOR_EACH_EXPORTER(LIST)};

using Function = Value (*)(const Call&);

std::atomic<int> calls_off_thread{0};
std::atomic<bool> exiting{false};

// What a call gave, or why it failed.
struct Outcome {
  Value result;
  std::optional<Failure> failure;
};

template <class Work>
Outcome attempt(Work work) {
  try {
    return {work(), std::nullopt};
  } catch (const Failure& failure) {
    return {{}, failure};
  } catch (const std::bad_alloc&) {
    return {{}, Failure("OUT_OF_MEMORY", "the system has no more memory to give")};
  } catch (const std::exception& error) {
    return {{}, Failure("INTERNAL", error.what())};
  }
}

Napi::Error to_error(Napi::Env env, const Failure& failure) {
  auto error = Napi::Error::New(env, failure.what());
  error.Set("code", failure.code());
  return error;
}

Call read_call(const Napi::CallbackInfo& info) {
  Value::List arguments(info.Length());
  for (size_t index = 0; index < arguments.size(); ++index) arguments[index] = from_javascript(info[index]);
  return {std::move(arguments), static_cast<napi_env>(info.Env())};
}

Napi::Value call_now(Function function, const Napi::CallbackInfo& info) {
  const Outcome outcome = attempt([&] { return function(read_call(info)); });
  if (outcome.failure) throw to_error(info.Env(), *outcome.failure);
  return to_javascript(info.Env(), outcome.result);
}

// A call on a thread of libuv's pool. It keeps its arguments alive, since it borrows their typed arrays.
class LaterCall : public Napi::AsyncWorker {
 public:
  LaterCall(Function function, const Napi::CallbackInfo& info)
      : Napi::AsyncWorker(info.Env(), "tilewise"), function_(function), deferred_(info.Env()) {
    outcome_ = attempt([&] {
      call_ = read_call(info);
      return Value();
    });
    auto borrowed = Napi::Array::New(info.Env());
    for (uint32_t index = 0; index < info.Length(); ++index) borrowed[index] = info[index];
    borrowed_ = Napi::Persistent(borrowed.As<Napi::Object>());
  }

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override {
    ++calls_off_thread;
    if (!outcome_.failure && !exiting) outcome_ = attempt([&] { return function_(call_); });
    call_ = {};
    --calls_off_thread;
  }

  void OnOK() override {
    if (outcome_.failure) {
      deferred_.Reject(to_error(Env(), *outcome_.failure).Value());
    } else {
      deferred_.Resolve(to_javascript(Env(), outcome_.result));
    }
  }

  Function function_;
  Napi::Promise::Deferred deferred_;
  Napi::ObjectReference borrowed_;
  Call call_{};
  Outcome outcome_;
};

Napi::Value call_later(Function function, const Napi::CallbackInfo& info) {
  auto* call = new LaterCall(function, info);  // The call deletes itself when it is done.
  call->Queue();
  return call->promise();
}

Napi::Object initialise(Napi::Env env, Napi::Object addon) {
  auto later = Napi::Object::New(env);
  for (const auto exporter : kExporters) {
    for (const Export& entry : exporter()) {
      const Function function = entry.function;
      addon[entry.name] = Napi::Function::New(
          env, [function](const Napi::CallbackInfo& info) { return call_now(function, info); });
      later[entry.name] = Napi::Function::New(
          env, [function](const Napi::CallbackInfo& info) { return call_later(function, info); });
    }
  }
  addon["later"] = later;
  addon["close"] = Napi::Function::New(env, [](const Napi::CallbackInfo& info) { close_resource(info[0]); });

  // A worker that is terminated in mid-task cannot release its own blocks.
  const Caller caller = static_cast<napi_env>(env);
  env.AddCleanupHook([caller] { release_blocks_of(caller); });
  return addon;
}

}  // namespace

void finish_calls_before_exit() {
  std::atexit([] {
    exiting = true;
    while (calls_off_thread > 0) std::this_thread::sleep_for(std::chrono::milliseconds(1));
  });
}

}  // namespace tilewise

static Napi::Object initialise(Napi::Env env, Napi::Object addon) { return tilewise::initialise(env, addon); }

NODE_API_MODULE(tilewise, initialise)
