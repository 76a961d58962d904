// A libtiledb query, with the buffers that it reads into or writes from.
#pragma once

#include <array>
#include <map>
#include <string>
#include <vector>

#include "tiledb/context.h"

namespace tilewise::tiledb {

// Inclusive coordinates, as the bits of a dimension's own type.
using Bounds = std::array<uint64_t, 2>;

class OpenQuery : public Resource {
 public:
  enum Part { kData, kOffsets, kValidity };

  OpenQuery(std::shared_ptr<OpenArray> array, Code layout);
  OpenQuery(std::shared_ptr<OpenArray> array, Code layout, const std::vector<Bounds>& ranges);

  const OpenArray& array() const { return *array_; }
  const Owned<Query>& handle() const { return handle_; }

  void attach(const std::string& name, Part part, const Bytes& memory, uint64_t size);
  // Attaches every buffer of some fields, which are the `QueryField[]` of src/core/addon-types.ts.
  void attach_all(const Value::List& fields);
  // Runs the query. It returns false if a read has filled its buffers, and must be submitted again to go on.
  bool submit();
  // Ends a write in global order, which may have been submitted many times. Only then is there a fragment.
  void finalize();
  uint64_t size_of(const std::string& name, Part part) { return buffers_[name][part].size; }
  Value::List written_fragments() const;

 private:
  // A buffer and its size. libtiledb keeps pointers to both for as long as the query lives.
  struct Buffer {
    Bytes memory;
    uint64_t size = 0;
  };

  std::shared_ptr<OpenArray> array_;
  std::map<std::string, std::array<Buffer, 3>> buffers_;
  Owned<Query> handle_;
};

}  // namespace tilewise::tiledb
