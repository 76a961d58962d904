// Opening arrays, and what is asked of an array as a whole.
#include "bridge/exports.h"
#include "tiledb/context.h"

namespace tilewise {
namespace tiledb {
namespace {

Value object_type(const Call& call) {
  return call[0].resource<Context>()->get(&Api::object_type, call[1].text());
}

Value open_array(const Call& call) {
  auto array = std::make_shared<OpenArray>();
  array->context = call[0].resource<Context>();
  array->mode = code_of(call[2]);
  const Context& context = *array->context;
  array->handle = context.make(&Api::array_alloc, call[1].text());
  if (!call[3].absent()) {
    context.call(&Api::array_set_open_timestamp_start, array->handle, call[3].at(0).bits());
    context.call(&Api::array_set_open_timestamp_end, array->handle, call[3].at(1).bits());
  }
  context.call(&Api::array_open, array->handle, array->mode);
  return array;
}

Value non_empty_range(const OpenArray& array, uint32_t index, const Owned<Dimension>& dimension) {
  const Context& context = *array.context;
  if (context.get(&Api::dimension_get_cell_val_num, dimension) != kVariableLength) {
    uint64_t bounds[2];
    if (context.get(&Api::array_get_non_empty_domain_from_index, array.handle, index, &bounds[0])) return {};
    const size_t size = api().datatype_size(context.get(&Api::dimension_get_type, dimension));
    return Value::List{Bytes::copy_of(bounds, size),
                       Bytes::copy_of(reinterpret_cast<Text>(bounds) + size, size)};
  }
  uint64_t low_size = 0, high_size = 0;
  if (context.get(&Api::array_get_non_empty_domain_var_size_from_index, array.handle, index, &low_size,
                  &high_size)) {
    return {};
  }
  std::string low(low_size, '\0'), high(high_size, '\0');
  context.get(&Api::array_get_non_empty_domain_var_from_index, array.handle, index, low.data(), high.data());
  return Value::List{Bytes::copy_of(low.data(), low_size), Bytes::copy_of(high.data(), high_size)};
}

Value non_empty_domain(const Call& call) {
  const auto array = call[0].resource<OpenArray>();
  const Context& context = *array->context;
  const auto domain =
      context.make(&Api::array_schema_get_domain, context.make(&Api::array_get_schema, array->handle));
  Value::List ranges(context.get(&Api::domain_get_ndim, domain));
  for (uint32_t index = 0; index < ranges.size(); ++index) {
    ranges[index] =
        non_empty_range(*array, index, context.make(&Api::domain_get_dimension_from_index, domain, index));
    if (ranges[index].absent()) return {};
  }
  return ranges;
}

Value read_metadata(const Call& call) {
  const auto array = call[0].resource<OpenArray>();
  const Context& context = *array->context;
  Value::List entries(context.get(&Api::array_get_metadata_num, array->handle));
  for (uint64_t index = 0; index < entries.size(); ++index) {
    Text key = nullptr;
    uint32_t key_size = 0, count = 0;
    Code type = 0;
    const Data data = context.get(&Api::array_get_metadata_from_index, array->handle, index, &key, &key_size,
                                  &type, &count);
    entries[index] =
        Value::Record{{"key", std::string(key, key_size)},
                      {"type", type},
                      {"bytes", Bytes::copy_of(data, data ? count * api().datatype_size(type) : 0)}};
  }
  return entries;
}

// Writes and deletes entries of metadata. It closes the array too, since that is when libtiledb stores the
// entries and can fail to.
Value write_metadata(const Call& call) {
  const auto array = call[0].resource<OpenArray>();
  const Context& context = *array->context;
  for (const Value& entry : call[1].list()) {
    if (entry["bytes"].absent()) {
      context.call(&Api::array_delete_metadata, array->handle, entry["key"].text());
      continue;
    }
    const Bytes& bytes = entry["bytes"].bytes();
    const Code type = code_of(entry["type"]);
    const auto count = static_cast<uint32_t>(bytes.size / api().datatype_size(type));
    context.call(&Api::array_put_metadata, array->handle, entry["key"].text(), type, count, bytes.data);
  }
  context.call(&Api::array_close, array->handle);
  return {};
}

}  // namespace
}  // namespace tiledb

Exports tiledb_array_exports() {
  using namespace tiledb;
  return {{"objectType", object_type},
          {"openArray", open_array},
          {"nonEmptyDomain", non_empty_domain},
          {"readMetadata", read_metadata},
          {"writeMetadata", write_metadata}};
}

}  // namespace tilewise
