// Listing, merging and clearing away an array's fragments.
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

// The third argument is how many dimensions' bounds to list. They must be of fixed size.
Value list_fragments(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  const auto info = context.make(&Api::fragment_info_alloc, call[1].text());
  context.call(&Api::fragment_info_set_config, info, context.config());
  context.call(&Api::fragment_info_load, info);
  Value::List live(context.get(&Api::fragment_info_get_fragment_num, info));
  for (uint32_t index = 0; index < live.size(); ++index) {
    live[index] = describe_fragment(context, info, index, call[2].count());
  }
  return live;
}

Value merge_fragments(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  std::vector<Text> names;
  for (const Value& name : call[2].list()) names.push_back(name.text().c_str());
  context.call(&Api::array_consolidate_fragments, call[1].text(), names.data(), names.size(),
               context.config());
  return {};
}

template <auto kFunction>
Value tidy(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  context.call(kFunction, call[1].text(), context.config());
  return {};
}

}  // namespace
}  // namespace tiledb

Exports tiledb_fragment_exports() {
  using namespace tiledb;
  return {{"listFragments", list_fragments},
          {"mergeFragments", merge_fragments},
          {"consolidate", tidy<&Api::array_consolidate>},
          {"vacuum", tidy<&Api::array_vacuum>}};
}

}  // namespace tilewise
