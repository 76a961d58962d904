// Creates arrays from the `RawSchema` of src/core/addon-types.ts, and copies with a larger current domain.
#include <set>

#include "bridge/exports.h"
#include "tiledb/context.h"

namespace tilewise {
namespace tiledb {
namespace {

// A pointer to a value, checked to have `size` bytes, since libtiledb reads as many as the type implies.
Data sized(const Value& value, size_t size) {
  if (value.absent()) return nullptr;
  require(value.bytes().size >= size, "a value as wide as its type");
  return value.bytes().data;
}

uint32_t values_per_cell(const Value& description) {
  return static_cast<uint32_t>(description["valuesPerCell"].count());
}

Owned<FilterList> make_filters(const Context& context, const Value& descriptions) {
  auto list = context.make(&Api::filter_list_alloc);
  for (const Value& description : descriptions.list()) {
    const auto filter = context.make(&Api::filter_alloc, code_of(description["type"]));
    for (const Value& option : description["options"].list()) {
      context.call(&Api::filter_set_option, filter, code_of(option.at(0)),
                   sized(option.at(1), sizeof(uint64_t)));
    }
    context.call(&Api::filter_list_add_filter, list, filter);
  }
  return list;
}

Owned<Domain> make_domain(const Context& context, const Value& descriptions) {
  auto domain = context.make(&Api::domain_alloc);
  for (const Value& description : descriptions.list()) {
    const Code type = code_of(description["type"]);
    const size_t size = api().datatype_size(type);
    const auto dimension =
        context.make(&Api::dimension_alloc, description["name"].text(), type,
                     sized(description["domain"], 2 * size), sized(description["tile"], size));
    context.call(&Api::dimension_set_filter_list, dimension, make_filters(context, description["filters"]));
    context.call(&Api::domain_add_dimension, domain, dimension);
  }
  return domain;
}

Owned<Attribute> make_attribute(const Context& context, const Value& description) {
  auto attribute =
      context.make(&Api::attribute_alloc, description["name"].text(), code_of(description["type"]));
  const bool nullable = description["nullable"].flag();
  context.call(&Api::attribute_set_cell_val_num, attribute, values_per_cell(description));
  context.call(&Api::attribute_set_nullable, attribute, uint8_t{nullable});
  context.call(&Api::attribute_set_filter_list, attribute, make_filters(context, description["filters"]));
  if (!description["fill"].absent()) {
    const Bytes& fill = description["fill"].bytes();
    if (nullable) {
      context.call(&Api::attribute_set_fill_value_nullable, attribute, fill.data, fill.size,
                   uint8_t{description["fillIsValid"].flag()});
    } else {
      context.call(&Api::attribute_set_fill_value, attribute, fill.data, fill.size);
    }
  }
  if (!description["enumeration"].absent()) {
    context.call(&Api::attribute_set_enumeration_name, attribute, description["enumeration"]["name"].text());
  }
  return attribute;
}

void add_enumerations(const Context& context, const Owned<Schema>& schema, const Value& attributes) {
  std::set<std::string> added;  // Attributes may share an enumeration.
  for (const Value& attribute : attributes.list()) {
    const Value& description = attribute["enumeration"];
    if (description.absent() || !added.insert(description["name"].text()).second) continue;
    const Bytes &data = description["data"].bytes(), &offsets = description["offsets"].bytes();
    const auto first = [](const Bytes& bytes) { return bytes.size > 0 ? bytes.data : nullptr; };
    context.call(
        &Api::array_schema_add_enumeration, schema,
        context.make(&Api::enumeration_alloc, description["name"].text(), code_of(description["type"]),
                     values_per_cell(description), int32_t{description["ordered"].flag()}, first(data),
                     data.size, first(offsets), offsets.size));
  }
}

Owned<CurrentDomain> make_current_domain(const Context& context, const Owned<Domain>& domain,
                                         const Value& ranges) {
  const auto rectangle = context.make(&Api::ndrectangle_alloc, domain);
  for (uint32_t index = 0; index < ranges.list().size(); ++index) {
    const Bytes &low = ranges.at(index).at(0).bytes(), &high = ranges.at(index).at(1).bytes();
    Range range{low.data, low.size, high.data, high.size};
    context.call(&Api::ndrectangle_set_range, rectangle, index, &range);
  }
  auto current = context.make(&Api::current_domain_create);
  context.call(&Api::current_domain_set_ndrectangle, current, rectangle);
  return current;
}

Value create_array(const Call& call) {
  const Context& context = *call[0].resource<Context>();
  const Value& description = call[2];
  const auto schema = context.make(&Api::array_schema_alloc, Code{description["sparse"].flag()});
  context.call(&Api::array_schema_set_cell_order, schema, code_of(description["cellOrder"]));
  context.call(&Api::array_schema_set_tile_order, schema, code_of(description["tileOrder"]));
  context.call(&Api::array_schema_set_capacity, schema, description["capacity"].bits());
  context.call(&Api::array_schema_set_allows_dups, schema, int32_t{description["allowsDuplicates"].flag()});
  const auto domain = make_domain(context, description["dimensions"]);
  context.call(&Api::array_schema_set_domain, schema, domain);
  add_enumerations(context, schema, description["attributes"]);
  for (const Value& attribute : description["attributes"].list()) {
    context.call(&Api::array_schema_add_attribute, schema, make_attribute(context, attribute));
  }
  for (const auto& [name, set] :
       {std::pair{"coordsFilters", &Api::array_schema_set_coords_filter_list},
        std::pair{"offsetsFilters", &Api::array_schema_set_offsets_filter_list},
        std::pair{"validityFilters", &Api::array_schema_set_validity_filter_list}}) {
    if (!description[name].absent()) context.call(set, schema, make_filters(context, description[name]));
  }
  if (!description["currentDomain"].absent()) {
    context.call(&Api::array_schema_set_current_domain, schema,
                 make_current_domain(context, domain, description["currentDomain"]));
  }
  context.call(&Api::array_schema_check, schema);
  context.call(&Api::array_create, call[1].text(), schema);
  return {};
}

// Creates an empty array with the same schema, but another current domain. Schema evolution would change that
// in place, but it stores the new schema without its encryption.
Value create_grown_copy(const Call& call) {
  const auto array = call[0].resource<OpenArray>();
  const Context& context = *array->context;
  context.call(&Api::array_load_all_enumerations, array->handle);
  const auto schema = context.make(&Api::array_get_schema, array->handle);
  const auto domain = context.make(&Api::array_schema_get_domain, schema);
  context.call(&Api::array_schema_set_current_domain, schema,
               call[2].absent() ? context.make(&Api::current_domain_create)
                                : make_current_domain(context, domain, call[2]));
  context.call(&Api::array_create, call[1].text(), schema);
  return {};
}

}  // namespace
}  // namespace tiledb

Exports tiledb_schema_creation_exports() {
  return {{"createArray", tiledb::create_array}, {"createGrownCopy", tiledb::create_grown_copy}};
}

}  // namespace tilewise
