#include "tiledb/query.h"

#include "bridge/exports.h"
#include "memory/registry.h"

namespace tilewise {
namespace tiledb {

OpenQuery::OpenQuery(std::shared_ptr<OpenArray> array, Code layout) : array_(std::move(array)) {
  handle_ = array_->context->make(&Api::query_alloc, array_->handle, array_->mode);
  array_->context->call(&Api::query_set_layout, handle_, layout);
}

OpenQuery::OpenQuery(std::shared_ptr<OpenArray> array, Code layout, const std::vector<Bounds>& ranges)
    : OpenQuery(std::move(array), layout) {
  const Context& context = *array_->context;
  const auto subarray = context.make(&Api::subarray_alloc, array_->handle);
  for (uint32_t dimension = 0; dimension < ranges.size(); ++dimension) {
    // On little-endian processors, a narrower integer is the first bytes of a wider one.
    context.call(&Api::subarray_add_range, subarray, dimension, &ranges[dimension][0], &ranges[dimension][1],
                 nullptr);
  }
  context.call(&Api::query_set_subarray_t, handle_, subarray);
}

void OpenQuery::attach(const std::string& name, Part part, const Bytes& memory, uint64_t size) {
  static constexpr std::array kSetters{&Api::query_set_data_buffer, &Api::query_set_offsets_buffer,
                                       &Api::query_set_validity_buffer};
  require(size <= memory.size, "a buffer inside its memory");
  Buffer& buffer = buffers_[name][part];
  buffer = {memory, size};
  array_->context->call(kSetters[part], handle_, name, buffer.memory.data, &buffer.size);
}

void OpenQuery::attach_all(const Value::List& fields) {
  for (const Value& field : fields) {
    for (const auto& [name, part] :
         {std::pair{"data", kData}, std::pair{"offsets", kOffsets}, std::pair{"validity", kValidity}}) {
      if (const Value& buffer = field[name]; !buffer.absent())
        attach(field["name"].text(), part, memory_of(buffer.at(0)), buffer.at(1).count());
    }
  }
}

bool OpenQuery::submit() {
  constexpr Code kCompleted = 1;
  array_->context->call(&Api::query_submit, handle_);
  return array_->context->get(&Api::query_get_status, handle_) == kCompleted;
}

void OpenQuery::finalize() { array_->context->call(&Api::query_finalize, handle_); }

Value::List OpenQuery::written_fragments() const {
  Value::List uris(array_->context->get(&Api::query_get_fragment_num, handle_));
  for (uint64_t index = 0; index < uris.size(); ++index)
    uris[index] = array_->context->get(&Api::query_get_fragment_uri, handle_, index);
  return uris;
}

namespace {

Value create_query(const Call& call) {
  std::vector<Bounds> ranges;
  for (const Value& range : call[2].list()) ranges.push_back({range.at(0).bits(), range.at(1).bits()});
  return std::make_shared<OpenQuery>(call[0].resource<OpenArray>(), code_of(call[1]), ranges);
}

Value submit_query(const Call& call) {
  OpenQuery& query = *call[0].resource<OpenQuery>();
  query.attach_all(call[1].list());
  const bool complete = query.submit();
  const auto sizes_of = [&](OpenQuery::Part part) {
    Value::List sizes;
    for (const Value& field : call[1].list())
      sizes.emplace_back(static_cast<double>(query.size_of(field["name"].text(), part)));
    return sizes;
  };
  return Value::Record{{"complete", complete},
                       {"dataSizes", sizes_of(OpenQuery::kData)},
                       {"offsetSizes", sizes_of(OpenQuery::kOffsets)}};
}

Value finalize_query(const Call& call) {
  call[0].resource<OpenQuery>()->finalize();
  return {};
}

Value written_fragments(const Call& call) { return call[0].resource<OpenQuery>()->written_fragments(); }

}  // namespace
}  // namespace tiledb

Exports tiledb_query_exports() {
  using namespace tiledb;
  return {{"createQuery", create_query},
          {"submitQuery", submit_query},
          {"finalizeQuery", finalize_query},
          {"writtenFragments", written_fragments}};
}

}  // namespace tilewise
