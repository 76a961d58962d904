// Gives ranges of a chunk's decoded bytes, and reads as little of its file as it can.
#pragma once

#include <memory>

#include "chunks/framing.h"

namespace tilewise::chunks {

// A gap of up to this many bytes is read through. Skipping it would gain nothing in the page cache, and on a
// disk would be ten times slower.
constexpr uint64_t kBridgedGap = 16 * 1024;

class ChunkBytes {
 public:
  // `framing` must outlive the result.
  static std::unique_ptr<ChunkBytes> make(Framing& framing);
  virtual ~ChunkBytes() = default;

  // Turns to a chunk. The file must stay open for as long as that chunk is read.
  void open(const File& file, ByteRange range);
  // Asks for the bytes from `offset` on. Ranges must rise, and have arrived only after `finish`.
  void request(uint64_t offset, Target target);
  virtual void finish() {}

 protected:
  explicit ChunkBytes(Framing& framing) : framing_(framing), sizes_(framing.sizes) {}

  virtual void begin_chunk() = 0;
  // Asks for a range that lies inside one segment.
  virtual void request_part(uint64_t segment, uint64_t offset, Target target) = 0;

  static constexpr uint64_t kNoSegment = ~uint64_t{0};

  Framing& framing_;
  const FrameSizes sizes_;
  const File* file_ = nullptr;
  ByteRange range_{};
};

}  // namespace tilewise::chunks
