// Listing and merging an array's fragments.
#include "bridge/exports.h"
#include "tiledb/context.h"

namespace tilewise {
namespace tiledb {
namespace {

Value describe_fragment(const Context& context, const Owned<FragmentInfo>& info, uint32_t index,
                        size_t rank) {
  uint64_t start = 0;
  const uint64_t end = context.get(&Api::fragment_info_get_timestamp_range, info, index, &start);
  Value::List domain(rank);
  for (uint32_t dimension = 0; dimension < rank; ++dimension) {
    uint64_t bounds[2] = {};
    context.call(&Api::fragment_info_get_non_empty_domain_from_index, info, index, dimension, &bounds[0]);
    domain[dimension] = Bytes::copy_of(bounds, sizeof(bounds));
  }
  return Value::Record{
      {"uri", context.get(&Api::fragment_info_get_fragment_uri, info, index)},
      {"timestamps", Value::List{static_cast<double>(start), static_cast<double>(end)}},
      {"bytes", static_cast<double>(context.get(&Api::fragment_info_get_fragment_size, info, index))},
      {"cells", static_cast<double>(context.get(&Api::fragment_info_get_cell_num, info, index))},
      {"domain", std::move(domain)}};
}

Owned<FragmentInfo> load_fragments(const Context& context, const std::string& uri) {
  auto info = context.make(&Api::fragment_info_alloc, uri);
  context.call(&Api::fragment_info_set_config, info, context.config());
  context.call(&Api::fragment_info_load, info);
  return info;
}

// The low and the high bound of each tile, end to end. Each is 4 bytes of length and then the value.
Bytes tile_bounds(const Context& context, const Owned<FragmentInfo>& info, uint32_t fragment,
                  uint32_t dimension, size_t size) {
  std::string bounds;
  const auto append = [&](const std::string& value) {
    const auto length = static_cast<uint32_t>(value.size());
    bounds.append(reinterpret_cast<Text>(&length), sizeof(length)).append(value);
  };
  const uint64_t tiles = context.get(&Api::fragment_info_get_mbr_num, info, fragment);
  for (uint32_t tile = 0; tile < tiles; ++tile) {
    std::string low(2 * sizeof(uint64_t), '\0'), high;
    if (size > 0) {
      context.call(&Api::fragment_info_get_mbr_from_index, info, fragment, tile, dimension, low.data());
      high = low.substr(size, size);
      low.resize(size);
    } else {
      uint64_t low_size = 0;
      high.resize(context.get(&Api::fragment_info_get_mbr_var_size_from_index, info, fragment, tile,
                              dimension, &low_size));
      low.resize(low_size);
      context.call(&Api::fragment_info_get_mbr_var_from_index, info, fragment, tile, dimension, low.data(),
                   high.data());
    }
    append(low);
    append(high);
  }
  return Bytes::copy_of(bounds.data(), bounds.size());
}

// Lists each fragment with the bounds of its tiles. The third argument has the size of each dimension's type,
// or 0 for text.
Value list_tiles(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  const auto info = load_fragments(context, call[1].text());
  Value::List fragments(context.get(&Api::fragment_info_get_fragment_num, info));
  for (uint32_t index = 0; index < fragments.size(); ++index) {
    Value::List bounds(call[2].list().size());
    for (uint32_t dimension = 0; dimension < bounds.size(); ++dimension)
      bounds[dimension] = tile_bounds(context, info, index, dimension, call[2].at(dimension).count());
    fragments[index] = Value::Record{{"fragment", describe_fragment(context, info, index, 0)},
                                     {"bounds", std::move(bounds)}};
  }
  return fragments;
}

// Lists each fragment with its bounds. The third argument is how many dimensions' bounds to list. They must
// be of fixed size.
Value list_fragments(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  const auto info = load_fragments(context, call[1].text());
  Value::List fragments(context.get(&Api::fragment_info_get_fragment_num, info));
  for (uint32_t index = 0; index < fragments.size(); ++index) {
    fragments[index] = describe_fragment(context, info, index, call[2].count());
  }
  return fragments;
}

Value merge_fragments(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  std::vector<Text> names;
  for (const Value& name : call[2].list()) names.push_back(name.text().c_str());
  context.call(&Api::array_consolidate_fragments, call[1].text(), names.data(), names.size(),
               context.config());
  return {};
}

Value consolidate(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  context.call(&Api::array_consolidate, call[1].text(), context.config());
  return {};
}

}  // namespace
}  // namespace tiledb

Exports tiledb_fragment_exports() {
  using namespace tiledb;
  return {{"listFragments", list_fragments},
          {"listTiles", list_tiles},
          {"mergeFragments", merge_fragments},
          {"consolidate", consolidate}};
}

}  // namespace tilewise
