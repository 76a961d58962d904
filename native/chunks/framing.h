// How a storage format lays a chunk's bytes down: a preamble, and then one or more segments. A segment is a
// header and a body, and decodes alone. All but a chunk's last decode to one size.
#pragma once

#include <algorithm>

#include "chunks/file.h"

namespace tilewise::chunks {

struct FrameSizes {
  // The decoded sizes of a chunk, and of a segment.
  uint64_t chunk, segment;
  uint64_t preamble, header;

  uint64_t segment_count() const { return (chunk + segment - 1) / segment; }
  uint64_t decoded(uint64_t index) const { return std::min(segment, chunk - index * segment); }
  // The stored size of a chunk whose bodies are plain.
  uint64_t plain_chunk() const { return preamble + segment_count() * header + chunk; }
};

class Framing {
 public:
  Framing(FrameSizes frame_sizes, bool has_plain_bodies) : sizes(frame_sizes), is_plain(has_plain_bodies) {
    require(sizes.chunk > 0 && sizes.segment > 0, "chunks that hold cells");
  }
  virtual ~Framing() = default;

  // Checks the header of a segment that must decode to so many bytes, and gives the size of its body. That
  // much is allocated, so the size must be checked too.
  virtual uint64_t body_size(Source header, uint64_t decoded_size) const = 0;
  // Decodes a header and its body, to fill the target exactly.
  virtual void decode(Source segment, Target target) = 0;

  const FrameSizes sizes;
  // Whether each body is the decoded bytes themselves.
  const bool is_plain;
};

// Where a chunk is stored in its file.
struct ByteRange {
  uint64_t offset, size;
};

}  // namespace tilewise::chunks
