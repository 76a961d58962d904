// Files on any back end that libtiledb knows.
#include <algorithm>

#include "bridge/exports.h"
#include "tiledb/context.h"

namespace tilewise {
namespace tiledb {
namespace {

constexpr Code kRead = 0, kWrite = 1;

// The arguments that every call here begins with.
struct Location {
  explicit Location(const Call& call)
      : context(*call[0].resource<Context>()), vfs(context.vfs()), uri(call[1].text()) {}

  const Context& context;
  Vfs* const vfs;
  const std::string& uri;
};

template <auto kFunction>
Value test_path(const Call& call) {
  const Location location(call);
  return location.context.get(kFunction, location.vfs, location.uri) != 0;
}

template <auto kFunction>
Value change_path(const Call& call) {
  const Location location(call);
  location.context.call(kFunction, location.vfs, location.uri);
  return {};
}

template <auto kFunction>
Value transfer_path(const Call& call) {
  const Location location(call);
  location.context.call(kFunction, location.vfs, location.uri, call[2].text());
  return {};
}

Value list_folder(const Call& call) {
  const Location location(call);
  Value::List children;
  const auto add = [](Text child, void* list) {
    static_cast<Value::List*>(list)->emplace_back(child);
    return int32_t{1};
  };
  location.context.call(&Api::vfs_ls, location.vfs, location.uri, +add, &children);
  return children;
}

Value read_file(const Call& call) {
  const auto& [context, vfs, uri] = Location(call);
  std::string content(context.get(&Api::vfs_file_size, vfs, uri), '\0');
  const auto file = context.make(&Api::vfs_open, vfs, uri, kRead);
  if (!content.empty()) context.call(&Api::vfs_read, file, uint64_t{0}, content.data(), content.size());
  return Bytes::copy_of(content.data(), content.size());
}

Value write_file(const Call& call) {
  const auto& [context, vfs, uri] = Location(call);
  const auto file = context.make(&Api::vfs_open, vfs, uri, kWrite);
  context.call(&Api::vfs_write, file, call[2].bytes().data, call[2].bytes().size);
  context.call(&Api::vfs_close, file);
  return {};
}

// Copies a file by reading and writing it, a part at a time.
Value reupload_file(const Call& call) {
  constexpr uint64_t kPartBytes = 8 << 20;
  const auto& [context, vfs, uri] = Location(call);
  const uint64_t size = context.get(&Api::vfs_file_size, vfs, uri);
  const auto source = context.make(&Api::vfs_open, vfs, uri, kRead);
  const auto target = context.make(&Api::vfs_open, vfs, call[2].text(), kWrite);
  std::string part(std::min(size, kPartBytes), '\0');
  for (uint64_t offset = 0; offset < size; offset += kPartBytes) {
    const uint64_t length = std::min(size - offset, kPartBytes);
    context.call(&Api::vfs_read, source, offset, part.data(), length);
    context.call(&Api::vfs_write, target, part.data(), length);
  }
  context.call(&Api::vfs_close, target);
  return {};
}

}  // namespace
}  // namespace tiledb

Exports tiledb_vfs_exports() {
  using namespace tiledb;
  return {{"isFolder", test_path<&Api::vfs_is_dir>},
          {"isFile", test_path<&Api::vfs_is_file>},
          {"touchFile", change_path<&Api::vfs_touch>},
          {"removeFolder", change_path<&Api::vfs_remove_dir>},
          {"removeFile", change_path<&Api::vfs_remove_file>},
          {"copyFile", transfer_path<&Api::vfs_copy_file>},
          {"reuploadFile", reupload_file},
          {"moveFile", transfer_path<&Api::vfs_move_file>},
          {"listFolder", list_folder},
          {"readFile", read_file},
          {"writeFile", write_file}};
}

}  // namespace tilewise
