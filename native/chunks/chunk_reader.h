// Reads boxes of an array that is stored as chunks at known places in files. It knows no format: a format
// supplies the chunks' grid, an index of their places, and their framing.
#pragma once

#include <memory>
#include <optional>

#include "chunks/chunk_bytes.h"
#include "chunks/layers.h"

namespace tilewise::chunks {

// A regular grid of chunks. Each chunk is stored whole, even where it reaches beyond its layer.
struct ChunkGrid {
  Extents chunk_shape;
  // The position of the first cell of any one chunk.
  Extents origin;
  // The axes from slowest to fastest among the cells of a chunk.
  Extents cell_order;
  size_t item_size;

  // The indices of the chunks that a box touches. Those before the origin are negative.
  Box chunks_under(const Box& box) const;
  uint64_t chunk_bytes() const;
};

struct ChunkPlace {
  const std::string& path;
  // The size that the file must have.
  uint64_t file_size;
  ByteRange range;
};

class ChunkIndex {
 public:
  virtual ~ChunkIndex() = default;
  virtual ChunkPlace find(size_t layer, const Extents& chunk) = 0;
};

class ChunkReader {
 public:
  // `fill` is the value of the cells that no layer holds.
  ChunkReader(ChunkGrid grid, Layers layers, std::unique_ptr<ChunkIndex> index,
              std::unique_ptr<Framing> framing, Bytes fill);

  // No file stays open between reads, so one that has been removed is noticed at the next.
  void read(const Box& box, const StridedBuffer& target);

 private:
  void read_layer(size_t layer, const Box& box, const StridedBuffer& target, std::optional<File>& file);
  // These copy cells of the open chunk. The axes are in its order, and `first` counts cells into it.
  void copy_runs(const std::vector<Axis>& axes, int64_t first, std::byte* target);
  void copy_through_buffer(std::vector<Axis> axes, int64_t first, std::byte* target);

  const ChunkGrid grid_;
  const Layers layers_;
  const std::unique_ptr<ChunkIndex> index_;
  const std::unique_ptr<Framing> framing_;
  const Bytes fill_;
  const int64_t item_size_;
  const Extents chunk_strides_;
  const std::unique_ptr<ChunkBytes> chunk_;
  Bytes buffer_;
};

}  // namespace tilewise::chunks
