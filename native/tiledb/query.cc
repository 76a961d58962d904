// Reads and writes. A read that fills its buffers is submitted again to go on.
#include <array>
#include <map>

#include "bridge/exports.h"
#include "memory/registry.h"
#include "tiledb/context.h"

namespace tilewise {
namespace tiledb {
namespace {

constexpr Code kCompleted = 1;

// libtiledb keeps pointers to a buffer and its size for as long as the query lives.
struct Buffer {
  Bytes memory;
  uint64_t size = 0;
};

struct OpenQuery : Resource {
  std::shared_ptr<OpenArray> array;
  std::map<std::string, std::array<Buffer, 3>> buffers;
  Owned<Query> handle;
};

Value create_query(const Call& call) {
  auto query = std::make_shared<OpenQuery>();
  query->array = call[0].resource<OpenArray>();
  const Context& context = *query->array->context;
  query->handle = context.make(&Api::query_alloc, query->array->handle, query->array->mode);
  context.call(&Api::query_set_layout, query->handle, code_of(call[1]));
  const auto subarray = context.make(&Api::subarray_alloc, query->array->handle);
  for (uint32_t dimension = 0; dimension < call[2].list().size(); ++dimension) {
    // On little-endian processors, a narrower integer is the first bytes of a wider one.
    const uint64_t low = call[2].at(dimension).at(0).bits(), high = call[2].at(dimension).at(1).bits();
    context.call(&Api::subarray_add_range, subarray, dimension, &low, &high, nullptr);
  }
  context.call(&Api::query_set_subarray_t, query->handle, subarray);
  return query;
}

void attach_buffers(OpenQuery& query, const Value& field) {
  static constexpr std::array kParts{std::pair{"data", &Api::query_set_data_buffer},
                                     std::pair{"offsets", &Api::query_set_offsets_buffer},
                                     std::pair{"validity", &Api::query_set_validity_buffer}};
  const std::string& name = field["name"].text();
  for (size_t part = 0; part < kParts.size(); ++part) {
    const Value& wanted = field[kParts[part].first];
    if (wanted.absent()) continue;
    Buffer& buffer = query.buffers[name][part];
    buffer = {memory_of(wanted.at(0)), wanted.at(1).count()};
    require(buffer.size <= buffer.memory.size, "a buffer inside its memory");
    query.array->context->call(kParts[part].second, query.handle, name, buffer.memory.data, &buffer.size);
  }
}

Value submit_query(const Call& call) {
  OpenQuery& query = *call[0].resource<OpenQuery>();
  const Context& context = *query.array->context;
  for (const Value& field : call[1].list()) attach_buffers(query, field);
  context.call(&Api::query_submit, query.handle);
  Value::List sizes;
  for (const Value& field : call[1].list()) {
    sizes.emplace_back(static_cast<double>(query.buffers[field["name"].text()][0].size));
  }
  return Value::Record{{"complete", context.get(&Api::query_get_status, query.handle) == kCompleted},
                       {"dataSizes", std::move(sizes)}};
}

Value written_fragments(const Call& call) {
  const OpenQuery& query = *call[0].resource<OpenQuery>();
  const Context& context = *query.array->context;
  Value::List uris(context.get(&Api::query_get_fragment_num, query.handle));
  for (uint64_t index = 0; index < uris.size(); ++index) {
    uris[index] = context.get(&Api::query_get_fragment_uri, query.handle, index);
  }
  return uris;
}

}  // namespace
}  // namespace tiledb

Exports tiledb_query_exports() {
  using namespace tiledb;
  return {
      {"createQuery", create_query}, {"submitQuery", submit_query}, {"writtenFragments", written_fragments}};
}

}  // namespace tilewise
