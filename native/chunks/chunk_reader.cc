#include "chunks/chunk_reader.h"

#include "memory/pool.h"

namespace tilewise::chunks {
namespace {

// A run of cells this long goes straight to its place. Shorter ones are quicker through a buffer.
constexpr int64_t kLongRunBytes = 1024;
// The size of that buffer, which stays in the processor's cache.
constexpr int64_t kBufferBytes = 128 * 1024;

int64_t floor_divide(int64_t value, int64_t divisor) {
  return value / divisor - (value % divisor < 0 ? 1 : 0);
}

}  // namespace

Box ChunkGrid::chunks_under(const Box& box) const {
  Box chunks = box;
  for (size_t axis = 0; axis < chunk_shape.size(); ++axis) {
    const int64_t start = box.start.at(axis) - origin.at(axis);
    chunks.start[axis] = floor_divide(start, chunk_shape[axis]);
    chunks.shape[axis] =
        floor_divide(start + box.shape.at(axis) - 1, chunk_shape[axis]) + 1 - chunks.start[axis];
  }
  return chunks;
}

uint64_t ChunkGrid::chunk_bytes() const {
  auto bytes = static_cast<double>(item_size);
  for (const int64_t length : chunk_shape) {
    require(length > 0, "chunks that hold cells");
    bytes *= static_cast<double>(length);
  }
  require(bytes < 0x1p53, "chunks that a file can hold");
  return static_cast<uint64_t>(bytes);
}

ChunkReader::ChunkReader(ChunkGrid grid, Layers layers, std::unique_ptr<ChunkIndex> index,
                         std::unique_ptr<Framing> framing, Bytes fill)
    : grid_(std::move(grid)),
      layers_(std::move(layers)),
      index_(std::move(index)),
      framing_(std::move(framing)),
      fill_(Bytes::copy_of(fill.data, fill.size)),
      item_size_(static_cast<int64_t>(grid_.item_size)),
      chunk_strides_(dense_strides(grid_.chunk_shape, grid_.cell_order)),
      chunk_(ChunkBytes::make(*framing_)) {
  require(fill_.size == grid_.item_size && framing_->sizes.chunk == grid_.chunk_bytes(),
          "a fill and a framing that suit the grid");
}

void ChunkReader::read(const Box& box, const StridedBuffer& target) {
  require(box.shape.size() == grid_.chunk_shape.size() && box.start.size() == box.shape.size(),
          "a box of this array");
  target.require_room(box.shape, grid_.item_size);
  const Layers::Painting painting = layers_.paint(box);
  const StridedBuffer fill{fill_, 0, Extents(box.shape.size())};
  for (const Box& part : painting.filled)
    copy_box(part.shape, grid_.item_size, target.moved(box.start, part.start), fill);
  std::optional<File> file;
  for (const auto& [layer, part] : painting.from_layers)
    read_layer(layer, part, target.moved(box.start, part.start), file);
}

void ChunkReader::read_layer(size_t layer, const Box& box, const StridedBuffer& target,
                             std::optional<File>& file) {
  const size_t rank = box.shape.size();
  const Box chunks = grid_.chunks_under(box);
  Extents step(rank), chunk(rank);
  std::vector<Axis> axes(rank);
  do {
    int64_t first_in_chunk = 0, first_in_target = target.offset;
    for (size_t place = 0; place < rank; ++place) {
      const auto axis = static_cast<size_t>(grid_.cell_order.at(place));
      chunk[axis] = chunks.start[axis] + step[axis];
      const int64_t corner = grid_.origin[axis] + chunk[axis] * grid_.chunk_shape[axis];
      const int64_t start = std::max(corner, box.start[axis]);
      const int64_t stop = std::min(corner + grid_.chunk_shape[axis], box.start[axis] + box.shape[axis]);
      axes[place] = {stop - start, target.strides[axis], chunk_strides_[axis]};
      first_in_chunk += (start - corner) * chunk_strides_[axis];
      first_in_target += (start - box.start[axis]) * target.strides[axis];
    }

    const ChunkPlace place = index_->find(layer, chunk);
    if (!file || file->path() != place.path) file.emplace(place.path);
    verify(file->size() == place.file_size, "a file does not have the size that its index gives");
    chunk_->open(*file, place.range);

    const std::vector<Axis> simple = simplify(axes);
    const Axis& run = simple.back();
    const bool is_long = run.length * item_size_ >= kLongRunBytes || simple[simple.size() - 2].length == 1;
    std::byte* to = target.memory.data + first_in_target * item_size_;
    if (run.source_stride == 1 && run.target_stride == 1 && is_long) {
      copy_runs(simple, first_in_chunk, to);
    } else {
      copy_through_buffer(simple, first_in_chunk, to);
    }
  } while (step_index(step, chunks.shape));
}

void ChunkReader::copy_runs(const std::vector<Axis>& axes, int64_t first, std::byte* target) {
  const auto run_bytes = static_cast<size_t>(axes.back().length * item_size_);
  walk(axes.data(), axes.size() - 1, 0, first, [&](int64_t to, int64_t from) {
    chunk_->request(static_cast<uint64_t>(from * item_size_), {target + to * item_size_, run_bytes});
  });
  chunk_->finish();
}

// The buffer takes one slab at a time: all of the inner axes, and as many steps along one more as fit. A slab
// has no gap that is too wide to read through.
void ChunkReader::copy_through_buffer(std::vector<Axis> axes, int64_t first, std::byte* target) {
  if (buffer_.size == 0) buffer_ = acquire_buffer(kBufferBytes);
  const int64_t room = kBufferBytes / item_size_;
  const int64_t widest_gap = static_cast<int64_t>(kBridgedGap) / item_size_;
  size_t split = axes.size() - 1;
  int64_t inner_span = 1;
  const auto steps_that_fit = [&](const Axis& axis) -> int64_t {
    if (axis.length == 1 || axis.source_stride - inner_span > widest_gap) return 1;
    return std::min(axis.length, (room - inner_span) / axis.source_stride + 1);
  };
  for (; split > 0 && steps_that_fit(axes[split]) == axes[split].length; --split)
    inner_span += (axes[split].length - 1) * axes[split].source_stride;

  const Axis along = axes[split];
  const int64_t steps = steps_that_fit(along);
  const auto copier_for = [&](int64_t length) {
    axes[split].length = length;
    return Copier({axes.begin() + static_cast<ptrdiff_t>(split), axes.end()}, grid_.item_size);
  };
  const Copier copy_whole = copier_for(steps);
  const Copier copy_last = along.length % steps == 0 ? Copier() : copier_for(along.length % steps);
  walk(axes.data(), split, 0, first, [&](int64_t to, int64_t from) {
    for (int64_t done = 0; done < along.length; done += steps) {
      const int64_t length = std::min(steps, along.length - done);
      const int64_t span = (length - 1) * along.source_stride + inner_span;
      chunk_->request(static_cast<uint64_t>((from + done * along.source_stride) * item_size_),
                      {buffer_.data, static_cast<size_t>(span * item_size_)});
      chunk_->finish();
      const Copier& copy = length == steps ? copy_whole : copy_last;
      copy(target + (to + done * along.target_stride) * item_size_, buffer_.data);
    }
  });
}

}  // namespace tilewise::chunks
