// Describes a schema as the `RawSchema` of src/core/addon-types.ts. Values stay bytes; TypeScript decodes
// them.
#include "bridge/exports.h"
#include "tiledb/context.h"

namespace tilewise {
namespace tiledb {
namespace {

class SchemaReader {
 public:
  // `options` lists, for each filter type, the options that it has.
  SchemaReader(const OpenArray& array, const Value& options)
      : array_(array),
        context_(*array.context),
        options_(options),
        schema_(context_.make(&Api::array_get_schema, array.handle)) {}

  Value describe() const {
    const auto domain = context_.make(&Api::array_schema_get_domain, schema_);
    Value::List dimensions(context_.get(&Api::domain_get_ndim, domain));
    for (uint32_t index = 0; index < dimensions.size(); ++index) {
      dimensions[index] = dimension(context_.make(&Api::domain_get_dimension_from_index, domain, index));
    }
    Value::List attributes(context_.get(&Api::array_schema_get_attribute_num, schema_));
    for (uint32_t index = 0; index < attributes.size(); ++index) {
      attributes[index] =
          attribute(context_.make(&Api::array_schema_get_attribute_from_index, schema_, index));
    }
    return Value::Record{
        {"currentDomain", current_domain(dimensions.size())},
        {"dimensions", std::move(dimensions)},
        {"attributes", std::move(attributes)},
        {"sparse", context_.get(&Api::array_schema_get_array_type, schema_) != 0},
        {"cellOrder", context_.get(&Api::array_schema_get_cell_order, schema_)},
        {"tileOrder", context_.get(&Api::array_schema_get_tile_order, schema_)},
        {"capacity", static_cast<double>(context_.get(&Api::array_schema_get_capacity, schema_))},
        {"allowsDuplicates", context_.get(&Api::array_schema_get_allows_dups, schema_) != 0},
        {"coordsFilters", filters(context_.make(&Api::array_schema_get_coords_filter_list, schema_))},
        {"offsetsFilters", filters(context_.make(&Api::array_schema_get_offsets_filter_list, schema_))},
        {"validityFilters", filters(context_.make(&Api::array_schema_get_validity_filter_list, schema_))}};
  }

 private:
  Value filters(const Owned<FilterList>& list) const {
    Value::List described(context_.get(&Api::filter_list_get_nfilters, list));
    for (uint32_t index = 0; index < described.size(); ++index) {
      const auto filter = context_.make(&Api::filter_list_get_filter_from_index, list, index);
      const Code type = context_.get(&Api::filter_get_type, filter);
      Value::List options;
      if (const Value& wanted = options_.at(static_cast<size_t>(type)); !wanted.absent()) {
        for (const Value& option : wanted.list()) {
          uint64_t value = 0;  // No option is wider than this.
          context_.call(&Api::filter_get_option, filter, code_of(option), &value);
          options.push_back(Value::List{option, Bytes::copy_of(&value, sizeof(value))});
        }
      }
      described[index] = Value::Record{{"type", type}, {"options", std::move(options)}};
    }
    return described;
  }

  Value dimension(const Owned<Dimension>& handle) const {
    const Code type = context_.get(&Api::dimension_get_type, handle);
    const auto cells = [size = api().datatype_size(type)](Data data, size_t count) {
      return data ? Value(Bytes::copy_of(data, count * size)) : Value();
    };
    return Value::Record{{"name", context_.get(&Api::dimension_get_name, handle)},
                         {"type", type},
                         {"domain", cells(context_.get(&Api::dimension_get_domain, handle), 2)},
                         {"tile", cells(context_.get(&Api::dimension_get_tile_extent, handle), 1)},
                         {"filters", filters(context_.make(&Api::dimension_get_filter_list, handle))}};
  }

  Value attribute(const Owned<Attribute>& handle) const {
    const bool nullable = context_.get(&Api::attribute_get_nullable, handle) != 0;
    Data fill = nullptr;
    uint64_t fill_size = 0;
    uint8_t fill_is_valid = 1;
    if (nullable) {
      context_.call(&Api::attribute_get_fill_value_nullable, handle, &fill, &fill_size, &fill_is_valid);
    } else {
      context_.call(&Api::attribute_get_fill_value, handle, &fill, &fill_size);
    }
    return Value::Record{
        {"name", context_.get(&Api::attribute_get_name, handle)},
        {"type", context_.get(&Api::attribute_get_type, handle)},
        {"valuesPerCell", context_.get(&Api::attribute_get_cell_val_num, handle)},
        {"nullable", nullable},
        {"fill", Bytes::copy_of(fill, fill_size)},
        {"fillIsValid", fill_is_valid != 0},
        {"enumeration", enumeration(context_.make(&Api::attribute_get_enumeration_name, handle))},
        {"filters", filters(context_.make(&Api::attribute_get_filter_list, handle))}};
  }

  Value enumeration(const Owned<String>& name_handle) const {
    if (!name_handle) return {};
    Text characters = nullptr;
    size_t length = 0;
    api().string_view(name_handle.get(), &characters, &length);
    const std::string name(characters, length);
    const auto handle = context_.make(&Api::array_get_enumeration, array_.handle, name);
    const auto bytes_from = [&](auto function) {
      Data data = nullptr;
      const uint64_t size = context_.get(function, handle, &data);
      return Bytes::copy_of(data, size);
    };
    return Value::Record{{"name", name},
                         {"type", context_.get(&Api::enumeration_get_type, handle)},
                         {"valuesPerCell", context_.get(&Api::enumeration_get_cell_val_num, handle)},
                         {"ordered", context_.get(&Api::enumeration_get_ordered, handle) != 0},
                         {"data", bytes_from(&Api::enumeration_get_data)},
                         {"offsets", bytes_from(&Api::enumeration_get_offsets)}};
  }

  Value current_domain(size_t rank) const {
    const auto domain = context_.make(&Api::array_schema_get_current_domain, schema_);
    if (context_.get(&Api::current_domain_get_is_empty, domain)) return {};
    const auto rectangle = context_.make(&Api::current_domain_get_ndrectangle, domain);
    Value::List ranges(rank);
    for (uint32_t index = 0; index < rank; ++index) {
      const Range range = context_.get(&Api::ndrectangle_get_range, rectangle, index);
      ranges[index] =
          Value::List{Bytes::copy_of(range.low, range.low_size), Bytes::copy_of(range.high, range.high_size)};
    }
    return ranges;
  }

  const OpenArray& array_;
  const Context& context_;
  const Value& options_;
  const Owned<Schema> schema_;
};

Value describe_schema(const Call& call) {
  return SchemaReader(*call[0].resource<OpenArray>(), call[1]).describe();
}

}  // namespace
}  // namespace tiledb

Exports tiledb_schema_reading_exports() { return {{"describeSchema", tiledb::describe_schema}}; }

}  // namespace tilewise
