#include "chunks/codecs.h"

#include <dlfcn.h>

#include <atomic>
#include <climits>
#include <memory>
#include <mutex>

#include "bridge/exports.h"

namespace tilewise {
namespace chunks {
namespace {

using Unshuffle = int32_t (*)(int32_t width, int32_t size, const void* source, void* target);

// Blosc promises only the shuffles. The other functions are in every build that set-up pins.
struct Library {
  void* (*ZSTD_createDCtx)();
  size_t (*ZSTD_freeDCtx)(void* context);
  size_t (*ZSTD_decompressDCtx)(void* context, void* target, size_t room, const void* source, size_t size);
  int (*LZ4_decompress_safe)(const void* source, void* target, int size, int room);
  int32_t (*zng_uncompress2)(void* target, size_t* room, const void* source, size_t* size);
  Unshuffle blosc2_unshuffle, blosc2_bitunshuffle;
};

Library functions;
std::atomic<bool> loaded{false};

const Library& library() {
  require(loaded, "the codecs to be loaded");
  return functions;
}

int size_as_int(Source bytes) {
  verify(bytes.size() <= INT_MAX, "a part of a chunk is too large for its codec");
  return static_cast<int>(bytes.size());
}

void unshuffle(Unshuffle function, Source source, Target target, size_t width) {
  require(source.size() == target.size() && width > 0 && width <= UCHAR_MAX, "a shuffle that keeps its size");
  if (source.empty()) return;
  verify(function(static_cast<int32_t>(width), size_as_int(source), source.data(), target.data()) >= 0,
         "shuffled cells cannot be put back");
}

Value load_codecs(const Call& call) {
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  if (loaded) return {};
  void* handle = dlopen(call[0].text().c_str(), RTLD_NOW | RTLD_LOCAL);
  if (handle == nullptr) throw Failure("SETUP", std::string("libblosc2 did not load: ") + dlerror());
  const auto look_up = [handle]<class Function>(const char* name, Function& function) {
    function = reinterpret_cast<Function>(dlsym(handle, name));
    if (function == nullptr) throw Failure("SETUP", std::string("libblosc2 lacks the function ") + name);
  };
#define LOOK_UP(name) look_up(#name, functions.name)
  LOOK_UP(ZSTD_createDCtx);
  LOOK_UP(ZSTD_freeDCtx);
  LOOK_UP(ZSTD_decompressDCtx);
  LOOK_UP(LZ4_decompress_safe);
  LOOK_UP(zng_uncompress2);
  LOOK_UP(blosc2_unshuffle);
  LOOK_UP(blosc2_bitunshuffle);
  // The first shuffle picks the instruction set, and takes no lock to do so.
  std::byte scratch[2][8] = {};
  functions.blosc2_unshuffle(1, sizeof scratch[0], scratch[0], scratch[1]);
  loaded = true;
  return {};
}

}  // namespace

void decode_zstd_frame(Source source, Target target) {
  thread_local std::unique_ptr<void, size_t (*)(void*)> context(nullptr, library().ZSTD_freeDCtx);
  if (!context) context.reset(library().ZSTD_createDCtx());
  if (!context) throw std::bad_alloc();
  // An error is given as a number near 2^64, which no target's size is.
  const size_t size = library().ZSTD_decompressDCtx(context.get(), target.data(), target.size(),
                                                    source.data(), source.size());
  verify(size == target.size(), "a zstd frame is damaged");
}

void decode_lz4_block(Source source, Target target) {
  const int room = size_as_int(target);
  verify(library().LZ4_decompress_safe(source.data(), target.data(), size_as_int(source), room) == room,
         "an lz4 block is damaged");
}

void decode_zlib_stream(Source source, Target target) {
  size_t filled = target.size(), used = source.size();
  const int32_t status = library().zng_uncompress2(target.data(), &filled, source.data(), &used);
  verify(status == 0 && filled == target.size(), "a gzip stream is damaged");
}

void unshuffle_bytes(Source source, Target target, size_t width) {
  unshuffle(library().blosc2_unshuffle, source, target, width);
}

void unshuffle_bits(Source source, Target target, size_t width) {
  unshuffle(library().blosc2_bitunshuffle, source, target, width);
}

}  // namespace chunks

Exports codec_exports() { return {{"loadCodecs", chunks::load_codecs}}; }

}  // namespace tilewise
