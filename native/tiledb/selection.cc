// Queries that choose cells by ranges of any type and by conditions, and what they are expected to read.
#include "bridge/exports.h"
#include "tiledb/query.h"

namespace tilewise {
namespace tiledb {
namespace {

// A pointer to some bytes that is never null, since to libtiledb a null pointer means a null value, and not
// an empty one.
Data data_of(const Bytes& bytes) { return bytes.size > 0 ? static_cast<Data>(bytes.data) : ""; }

void set_ranges(const OpenQuery& query, const Value::List& dimensions) {
  const Context& context = *query.array().context;
  const auto domain =
      context.make(&Api::array_schema_get_domain, context.make(&Api::array_get_schema, query.array().handle));
  const auto subarray = context.make(&Api::subarray_alloc, query.array().handle);
  for (uint32_t index = 0; index < dimensions.size(); ++index) {
    const auto dimension = context.make(&Api::domain_get_dimension_from_index, domain, index);
    const bool is_text = context.get(&Api::dimension_get_cell_val_num, dimension) == kVariableLength;
    const size_t size = api().datatype_size(context.get(&Api::dimension_get_type, dimension));
    for (const Value& range : dimensions[index].list()) {
      const Bytes &low = range.at(0).bytes(), &high = range.at(1).bytes();
      if (is_text) {
        context.call(&Api::subarray_add_range_var, subarray, index, data_of(low), low.size, data_of(high),
                     high.size);
      } else {
        require(low.size == size && high.size == size, "bounds of the dimension's type");
        context.call(&Api::subarray_add_range, subarray, index, low.data, high.data, nullptr);
      }
    }
  }
  context.call(&Api::query_set_subarray_t, query.handle(), subarray);
}

// `terms` are the `ConditionTerm[]` of src/core/addon-types.ts, in postfix order.
void set_condition(const OpenQuery& query, const Value::List& terms) {
  const Context& context = *query.array().context;
  std::vector<Owned<Condition>> stack;
  for (const Value& term : terms) {
    const Code code = code_of(term["code"]);
    if (term["name"].absent()) {
      require(stack.size() >= 2, "two conditions to join");
      const auto right = std::move(stack.back());
      stack.pop_back();
      stack.back() = context.make(&Api::query_condition_combine, stack.back(), right, code);
      continue;
    }
    const bool is_null = term["value"].absent();
    stack.push_back(context.make(&Api::query_condition_alloc));
    context.call(&Api::query_condition_init, stack.back(), term["name"].text(),
                 is_null ? nullptr : data_of(term["value"].bytes()), is_null ? 0 : term["value"].bytes().size,
                 code);
    context.call(&Api::query_condition_set_use_enumeration, stack.back(), 0);
  }
  require(stack.size() == 1, "one whole condition");
  context.call(&Api::query_set_condition, query.handle(), stack.back());
}

Value create_selection(const Call& call) {
  auto query = std::make_shared<OpenQuery>(call[0].resource<OpenArray>(), code_of(call[1]));
  if (!call[2].list().empty()) set_ranges(*query, call[2].list());
  if (!call[3].list().empty()) set_condition(*query, call[3].list());
  return query;
}

// Makes an open sparse array read overwritten cells too. The array shares its schema with the handle that is
// changed here, so its later queries see the change. Nothing is stored.
Value show_duplicates(const Call& call) {
  const auto array = call[0].resource<OpenArray>();
  const Context& context = *array->context;
  context.call(&Api::array_schema_set_allows_dups, context.make(&Api::array_get_schema, array->handle), 1);
  return {};
}

// The average size of the cells of a variable-length field that a query would read.
Value estimate_cell_bytes(const Call& call) {
  const auto query = call[0].resource<OpenQuery>();
  const Context& context = *query->array().context;
  uint64_t offsets = 0, data = 0;
  if (call[2].flag())
    context.get(&Api::query_get_est_result_size_var_nullable, query->handle(), call[1].text(), &offsets,
                &data);
  else
    context.call(&Api::query_get_est_result_size_var, query->handle(), call[1].text(), &offsets, &data);
  return offsets == 0 ? 0.0 : static_cast<double>(data) * sizeof(uint64_t) / static_cast<double>(offsets);
}

Value query_statistics(const Call& call) {
  const auto query = call[0].resource<OpenQuery>();
  char* text = query->array().context->get(&Api::query_get_stats, query->handle());
  std::string copy(text);
  api().stats_free_str(&text);
  return copy;
}

}  // namespace
}  // namespace tiledb

Exports tiledb_selection_exports() {
  using namespace tiledb;
  return {{"createSelection", create_selection},
          {"showDuplicates", show_duplicates},
          {"estimateCellBytes", estimate_cell_bytes},
          {"queryStatistics", query_statistics}};
}

}  // namespace tilewise
