// Takes many pieces of dense arrays and of blocks through a program in one call: load, run, and on to the
// next.
#include <algorithm>
#include <limits>
#include <numeric>

#include "bridge/exports.h"
#include "kernels/block_grid.h"
#include "kernels/machine.h"
#include "memory/pool.h"
#include "tiledb/query.h"

namespace tilewise {
namespace {

Value span_value(const Value& memory, int64_t offset, const Extents& strides, const Extents& order) {
  Value::List ordered;
  for (const int64_t axis : order)
    ordered.emplace_back(static_cast<double>(strides.at(static_cast<size_t>(axis))));
  return Value::List{memory, static_cast<double>(offset), std::move(ordered)};
}

// The `ScanFeed` of src/core/addon-types.ts: views of one source, which one load serves.
class Feed {
 public:
  explicit Feed(const Value& feed) : item_size_(feed["itemSize"].count()) {
    for (const Value& view : feed["views"].list()) {
      views_.push_back({view["span"].count(), read_extents(view["origin"]), read_extents(view["axes"]),
                        read_extents(view["steps"])});
    }
  }
  virtual ~Feed() = default;

  // Loads what a piece needs, and points the spans of the views at it.
  void supply(const Box& piece, const Extents& order, Value::List& spans) {
    const Box hull = hull_of(piece);
    if (hull != loaded_) {
      // The spans of the last piece are gone, so this frees a buffer that is too small.
      cells_ = {};
      cells_ = load(hull);
      loaded_ = hull;
    }
    for (const View& view : views_) {
      const Extents first = position(view, piece.start);
      int64_t offset = cells_.offset;
      for (size_t source = 0; source < first.size(); ++source)
        offset += (first[source] - hull.start[source]) * cells_.strides[source];
      Extents strides;
      for (size_t axis = 0; axis < view.axes.size(); ++axis) {
        strides.push_back(view.axes[axis] < 0 ? 0
                                              : view.steps.at(axis) *
                                                    cells_.strides.at(static_cast<size_t>(view.axes[axis])));
      }
      spans.at(view.span) = span_value(cells_.memory, offset, strides, order);
    }
  }

  double decoded_bytes = 0;

 protected:
  virtual Span load(const Box& hull) = 0;

  size_t bytes_in(const Box& box) const {
    return std::accumulate(box.shape.begin(), box.shape.end(), item_size_, std::multiplies<size_t>());
  }

  Span buffer_for(const Box& hull, const Extents& order) {
    if (buffer_.size < bytes_in(hull)) {
      buffer_ = {};  // The old one goes first, as the budget allows for just one.
      buffer_ = acquire_buffer(bytes_in(hull));
    }
    return {buffer_, 0, dense_strides(hull.shape, order)};
  }

  const size_t item_size_;

 private:
  struct View {
    size_t span;
    Extents origin, axes, steps;
  };

  Extents position(const View& view, const Extents& place) const {
    require(view.origin.size() == views_[0].origin.size(), "views of one source");
    Extents result = view.origin;
    for (size_t axis = 0; axis < view.axes.size(); ++axis) {
      if (view.axes[axis] >= 0)
        result.at(static_cast<size_t>(view.axes[axis])) += view.steps.at(axis) * place.at(axis);
    }
    return result;
  }

  Box hull_of(const Box& piece) const {
    const size_t rank = views_.at(0).origin.size();
    Extents low(rank, std::numeric_limits<int64_t>::max()), high(rank, -1);
    for (const View& view : views_) {
      Extents lowest = piece.start, highest = piece.start;
      for (size_t axis = 0; axis < piece.shape.size(); ++axis)
        (view.steps.at(axis) < 0 ? lowest : highest)[axis] += piece.shape[axis] - 1;
      std::ranges::transform(low, position(view, lowest), low.begin(),
                             [](int64_t a, int64_t b) { return std::min(a, b); });
      std::ranges::transform(high, position(view, highest), high.begin(),
                             [](int64_t a, int64_t b) { return std::max(a, b); });
    }
    for (size_t source = 0; source < low.size(); ++source) high[source] += 1 - low[source];
    return {low, high};
  }

  std::vector<View> views_;
  std::optional<Box> loaded_;
  Span cells_;
  Bytes buffer_;
};

class StoredFeed : public Feed {
 public:
  explicit StoredFeed(const Value& feed)
      : Feed(feed),
        feed_(feed),
        shape_(read_extents(feed["shape"])),
        tile_(read_extents(feed["tile"])),
        tile_offset_(read_extents(feed["tileOffset"])),
        cell_order_(read_extents(feed["cellOrder"])) {}

 private:
  Span load(const Box& hull) override {
    require(hull.shape.size() == shape_.size(), "a view of this array");
    std::vector<tiledb::Bounds> ranges;
    auto decoded = static_cast<double>(item_size_);
    for (size_t source = 0; source < shape_.size(); ++source) {
      const int64_t first = hull.start[source], last = first + hull.shape[source] - 1;
      const uint64_t origin = feed_["origin"].at(source).bits();
      ranges.push_back({origin + static_cast<uint64_t>(first), origin + static_cast<uint64_t>(last)});
      const int64_t tile = tile_.at(source), shift = tile_offset_.at(source);
      decoded *= static_cast<double>(std::min(shape_[source], ((last + shift) / tile + 1) * tile - shift) -
                                     std::max(int64_t{0}, (first + shift) / tile * tile - shift));
    }
    decoded_bytes += decoded;

    const Span cells = buffer_for(hull, cell_order_);
    const std::string& name = feed_["attribute"].text();
    tiledb::OpenQuery query(feed_["array"].resource<tiledb::OpenArray>(), tiledb::code_of(feed_["layout"]),
                            ranges);
    query.attach(name, tiledb::OpenQuery::kData, cells.memory, bytes_in(hull));
    if (!query.submit() || query.size_of(name, tiledb::OpenQuery::kData) != bytes_in(hull))
      throw Failure("STORAGE", "libtiledb returned only part of the cells asked for");
    return cells;
  }

  const Value& feed_;
  const Extents shape_, tile_, tile_offset_, cell_order_;
};

class BlocksFeed : public Feed {
 public:
  explicit BlocksFeed(const Value& feed) : Feed(feed), grid_(feed, item_size_) {}

 private:
  Span load(const Box& hull) override {
    if (const std::optional<Span> found = grid_.find(hull)) return *found;
    Extents row_major(hull.shape.size());
    std::iota(row_major.begin(), row_major.end(), 0);
    const Span gathered = buffer_for(hull, row_major);
    grid_.copy(hull, gathered);
    return gathered;
  }

  const BlockGrid grid_;
};

Value scan(const Call& call) {
  const auto program = call[0].resource<Program>();
  std::vector<Extents> cuts;
  Extents counts;
  for (const Value& positions : call[1].list()) {
    cuts.push_back(read_extents(positions));
    counts.push_back(std::ssize(cuts.back()) - 1);
  }
  const Extents order = read_extents(call[2]);
  std::vector<std::unique_ptr<Feed>> feeds;
  for (const Value& feed : call[3].list()) {
    if (feed["blocks"].absent())
      feeds.push_back(std::make_unique<StoredFeed>(feed));
    else
      feeds.push_back(std::make_unique<BlocksFeed>(feed));
  }
  const Value::List& fixed = call[4].list();

  Extents index(cuts.size());
  do {
    Box piece;
    for (size_t axis = 0; axis < cuts.size(); ++axis) {
      const auto part = static_cast<size_t>(index[axis]);
      piece.start.push_back(cuts[axis].at(part));
      piece.shape.push_back(cuts[axis].at(part + 1) - piece.start[axis]);
    }
    Value::List spans(fixed.size());
    for (size_t place = 0; place < fixed.size(); ++place) {
      if (fixed[place].absent()) continue;
      const Extents strides = read_extents(fixed[place].at(2));
      int64_t offset = fixed[place].at(1).integer();
      for (size_t axis = 0; axis < cuts.size(); ++axis)
        offset += (piece.start[axis] - cuts[axis][0]) * strides.at(axis);
      spans[place] = span_value(fixed[place].at(0), offset, strides, order);
    }
    for (const auto& feed : feeds) feed->supply(piece, order, spans);
    Extents shape;
    for (const int64_t axis : order) shape.push_back(piece.shape.at(static_cast<size_t>(axis)));
    run_program(*program, shape, std::move(spans));
  } while (step_index(index, counts));

  double decoded = 0;
  for (const auto& feed : feeds) decoded += feed->decoded_bytes;
  return decoded;
}

}  // namespace

Exports scan_exports() { return {{"scan", scan}}; }

}  // namespace tilewise
