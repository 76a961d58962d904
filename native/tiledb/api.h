// The part of libtiledb's C API that we use. The wheel that carries the library has no headers, so the
// signatures are declared here and the functions looked up at run time.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

namespace tilewise::tiledb {

// Each handle type, with the function that frees it.
#define TILEDB_HANDLES(X)               \
  X(Array, array_free)                  \
  X(Attribute, attribute_free)          \
  X(Condition, query_condition_free)    \
  X(Config, config_free)                \
  X(ConfigIterator, config_iter_free)   \
  X(Ctx, ctx_free)                      \
  X(CurrentDomain, current_domain_free) \
  X(Dimension, dimension_free)          \
  X(Domain, domain_free)                \
  X(Enumeration, enumeration_free)      \
  X(Error, error_free)                  \
  X(File, vfs_fh_free)                  \
  X(Filter, filter_free)                \
  X(FilterList, filter_list_free)       \
  X(FragmentInfo, fragment_info_free)   \
  X(Query, query_free)                  \
  X(Rectangle, ndrectangle_free)        \
  X(Schema, array_schema_free)          \
  X(String, string_free)                \
  X(Subarray, subarray_free)            \
  X(Vfs, vfs_free)

#define DECLARE_HANDLE(Type, free) struct Type;
TILEDB_HANDLES(DECLARE_HANDLE)
#undef DECLARE_HANDLE

struct Range {
  const void* low;
  uint64_t low_size;
  const void* high;
  uint64_t high_size;
};

// The C API's enumerations. Their values are named in src/tiledb/codes.ts.
using Code = int32_t;
using Text = const char*;
using Data = const void*;

// The functions, with their parameters. All of them return 0 for success.
#define TILEDB_FUNCTIONS(X)                                                                                  \
  X(array_alloc, Ctx*, Text, Array**)                                                                        \
  X(array_close, Ctx*, Array*)                                                                               \
  X(array_consolidate, Ctx*, Text, Config*)                                                                  \
  X(array_consolidate_fragments, Ctx*, Text, Text*, uint64_t, Config*)                                       \
  X(array_create, Ctx*, Text, Schema*)                                                                       \
  X(array_delete_metadata, Ctx*, Array*, Text)                                                               \
  X(array_get_enumeration, Ctx*, Array*, Text, Enumeration**)                                                \
  X(array_get_metadata_from_index, Ctx*, Array*, uint64_t, Text*, uint32_t*, Code*, uint32_t*, Data*)        \
  X(array_get_metadata_num, Ctx*, Array*, uint64_t*)                                                         \
  X(array_get_non_empty_domain_from_index, Ctx*, Array*, uint32_t, void*, int32_t*)                          \
  X(array_get_non_empty_domain_var_from_index, Ctx*, Array*, uint32_t, void*, void*, int32_t*)               \
  X(array_get_non_empty_domain_var_size_from_index, Ctx*, Array*, uint32_t, uint64_t*, uint64_t*, int32_t*)  \
  X(array_get_schema, Ctx*, Array*, Schema**)                                                                \
  X(array_load_all_enumerations, Ctx*, Array*)                                                               \
  X(array_open, Ctx*, Array*, Code)                                                                          \
  X(array_put_metadata, Ctx*, Array*, Text, Code, uint32_t, Data)                                            \
  X(array_schema_add_attribute, Ctx*, Schema*, Attribute*)                                                   \
  X(array_schema_alloc, Ctx*, Code, Schema**)                                                                \
  X(array_schema_check, Ctx*, Schema*)                                                                       \
  X(array_schema_add_enumeration, Ctx*, Schema*, Enumeration*)                                               \
  X(array_schema_get_allows_dups, Ctx*, Schema*, int32_t*)                                                   \
  X(array_schema_get_array_type, Ctx*, Schema*, Code*)                                                       \
  X(array_schema_get_attribute_from_index, Ctx*, Schema*, uint32_t, Attribute**)                             \
  X(array_schema_get_attribute_num, Ctx*, Schema*, uint32_t*)                                                \
  X(array_schema_get_capacity, Ctx*, Schema*, uint64_t*)                                                     \
  X(array_schema_get_cell_order, Ctx*, Schema*, Code*)                                                       \
  X(array_schema_get_coords_filter_list, Ctx*, Schema*, FilterList**)                                        \
  X(array_schema_get_current_domain, Ctx*, Schema*, CurrentDomain**)                                         \
  X(array_schema_get_domain, Ctx*, Schema*, Domain**)                                                        \
  X(array_schema_get_offsets_filter_list, Ctx*, Schema*, FilterList**)                                       \
  X(array_schema_get_tile_order, Ctx*, Schema*, Code*)                                                       \
  X(array_schema_get_validity_filter_list, Ctx*, Schema*, FilterList**)                                      \
  X(array_schema_set_allows_dups, Ctx*, Schema*, int32_t)                                                    \
  X(array_schema_set_capacity, Ctx*, Schema*, uint64_t)                                                      \
  X(array_schema_set_cell_order, Ctx*, Schema*, Code)                                                        \
  X(array_schema_set_coords_filter_list, Ctx*, Schema*, FilterList*)                                         \
  X(array_schema_set_current_domain, Ctx*, Schema*, CurrentDomain*)                                          \
  X(array_schema_set_domain, Ctx*, Schema*, Domain*)                                                         \
  X(array_schema_set_offsets_filter_list, Ctx*, Schema*, FilterList*)                                        \
  X(array_schema_set_tile_order, Ctx*, Schema*, Code)                                                        \
  X(array_schema_set_validity_filter_list, Ctx*, Schema*, FilterList*)                                       \
  X(array_set_open_timestamp_end, Ctx*, Array*, uint64_t)                                                    \
  X(array_set_open_timestamp_start, Ctx*, Array*, uint64_t)                                                  \
  X(attribute_alloc, Ctx*, Text, Code, Attribute**)                                                          \
  X(attribute_get_cell_val_num, Ctx*, Attribute*, uint32_t*)                                                 \
  X(attribute_get_enumeration_name, Ctx*, Attribute*, String**)                                              \
  X(attribute_get_fill_value, Ctx*, Attribute*, Data*, uint64_t*)                                            \
  X(attribute_get_fill_value_nullable, Ctx*, Attribute*, Data*, uint64_t*, uint8_t*)                         \
  X(attribute_get_filter_list, Ctx*, Attribute*, FilterList**)                                               \
  X(attribute_get_name, Ctx*, Attribute*, Text*)                                                             \
  X(attribute_get_nullable, Ctx*, Attribute*, uint8_t*)                                                      \
  X(attribute_get_type, Ctx*, Attribute*, Code*)                                                             \
  X(attribute_set_cell_val_num, Ctx*, Attribute*, uint32_t)                                                  \
  X(attribute_set_enumeration_name, Ctx*, Attribute*, Text)                                                  \
  X(attribute_set_fill_value, Ctx*, Attribute*, Data, uint64_t)                                              \
  X(attribute_set_fill_value_nullable, Ctx*, Attribute*, Data, uint64_t, uint8_t)                            \
  X(attribute_set_filter_list, Ctx*, Attribute*, FilterList*)                                                \
  X(attribute_set_nullable, Ctx*, Attribute*, uint8_t)                                                       \
  X(config_alloc, Config**, Error**)                                                                         \
  X(config_get, Config*, Text, Text*, Error**)                                                               \
  X(config_iter_alloc, Config*, Text, ConfigIterator**, Error**)                                             \
  X(config_iter_done, ConfigIterator*, int32_t*, Error**)                                                    \
  X(config_iter_here, ConfigIterator*, Text*, Text*, Error**)                                                \
  X(config_iter_next, ConfigIterator*, Error**)                                                              \
  X(config_set, Config*, Text, Text, Error**)                                                                \
  X(ctx_alloc_with_error, Config*, Ctx**, Error**)                                                           \
  X(ctx_get_last_error, Ctx*, Error**)                                                                       \
  X(current_domain_create, Ctx*, CurrentDomain**)                                                            \
  X(current_domain_get_is_empty, Ctx*, CurrentDomain*, uint32_t*)                                            \
  X(current_domain_get_ndrectangle, Ctx*, CurrentDomain*, Rectangle**)                                       \
  X(current_domain_set_ndrectangle, Ctx*, CurrentDomain*, Rectangle*)                                        \
  X(dimension_alloc, Ctx*, Text, Code, Data, Data, Dimension**)                                              \
  X(dimension_get_cell_val_num, Ctx*, Dimension*, uint32_t*)                                                 \
  X(dimension_get_domain, Ctx*, Dimension*, Data*)                                                           \
  X(dimension_get_filter_list, Ctx*, Dimension*, FilterList**)                                               \
  X(dimension_get_name, Ctx*, Dimension*, Text*)                                                             \
  X(dimension_get_tile_extent, Ctx*, Dimension*, Data*)                                                      \
  X(dimension_get_type, Ctx*, Dimension*, Code*)                                                             \
  X(dimension_set_filter_list, Ctx*, Dimension*, FilterList*)                                                \
  X(domain_add_dimension, Ctx*, Domain*, Dimension*)                                                         \
  X(domain_alloc, Ctx*, Domain**)                                                                            \
  X(domain_get_dimension_from_index, Ctx*, Domain*, uint32_t, Dimension**)                                   \
  X(domain_get_ndim, Ctx*, Domain*, uint32_t*)                                                               \
  X(enumeration_alloc, Ctx*, Text, Code, uint32_t, int32_t, Data, uint64_t, Data, uint64_t, Enumeration**)   \
  X(enumeration_get_cell_val_num, Ctx*, Enumeration*, uint32_t*)                                             \
  X(enumeration_get_data, Ctx*, Enumeration*, Data*, uint64_t*)                                              \
  X(enumeration_get_offsets, Ctx*, Enumeration*, Data*, uint64_t*)                                           \
  X(enumeration_get_ordered, Ctx*, Enumeration*, int32_t*)                                                   \
  X(enumeration_get_type, Ctx*, Enumeration*, Code*)                                                         \
  X(error_message, Error*, Text*)                                                                            \
  X(filter_alloc, Ctx*, Code, Filter**)                                                                      \
  X(filter_get_option, Ctx*, Filter*, Code, void*)                                                           \
  X(filter_get_type, Ctx*, Filter*, Code*)                                                                   \
  X(filter_list_add_filter, Ctx*, FilterList*, Filter*)                                                      \
  X(filter_list_alloc, Ctx*, FilterList**)                                                                   \
  X(filter_list_get_filter_from_index, Ctx*, FilterList*, uint32_t, Filter**)                                \
  X(filter_list_get_nfilters, Ctx*, FilterList*, uint32_t*)                                                  \
  X(filter_set_option, Ctx*, Filter*, Code, Data)                                                            \
  X(fragment_info_alloc, Ctx*, Text, FragmentInfo**)                                                         \
  X(fragment_info_get_cell_num, Ctx*, FragmentInfo*, uint32_t, uint64_t*)                                    \
  X(fragment_info_get_fragment_num, Ctx*, FragmentInfo*, uint32_t*)                                          \
  X(fragment_info_get_fragment_size, Ctx*, FragmentInfo*, uint32_t, uint64_t*)                               \
  X(fragment_info_get_fragment_uri, Ctx*, FragmentInfo*, uint32_t, Text*)                                    \
  X(fragment_info_get_mbr_from_index, Ctx*, FragmentInfo*, uint32_t, uint32_t, uint32_t, void*)              \
  X(fragment_info_get_mbr_num, Ctx*, FragmentInfo*, uint32_t, uint64_t*)                                     \
  X(fragment_info_get_mbr_var_from_index, Ctx*, FragmentInfo*, uint32_t, uint32_t, uint32_t, void*, void*)   \
  X(fragment_info_get_mbr_var_size_from_index, Ctx*, FragmentInfo*, uint32_t, uint32_t, uint32_t, uint64_t*, \
    uint64_t*)                                                                                               \
  X(fragment_info_get_non_empty_domain_from_index, Ctx*, FragmentInfo*, uint32_t, uint32_t, void*)           \
  X(fragment_info_get_timestamp_range, Ctx*, FragmentInfo*, uint32_t, uint64_t*, uint64_t*)                  \
  X(fragment_info_load, Ctx*, FragmentInfo*)                                                                 \
  X(fragment_info_set_config, Ctx*, FragmentInfo*, Config*)                                                  \
  X(ndrectangle_alloc, Ctx*, Domain*, Rectangle**)                                                           \
  X(ndrectangle_get_range, Ctx*, Rectangle*, uint32_t, Range*)                                               \
  X(ndrectangle_set_range, Ctx*, Rectangle*, uint32_t, Range*)                                               \
  X(object_type, Ctx*, Text, Code*)                                                                          \
  X(query_alloc, Ctx*, Array*, Code, Query**)                                                                \
  X(query_condition_alloc, Ctx*, Condition**)                                                                \
  X(query_condition_combine, Ctx*, Condition*, Condition*, Code, Condition**)                                \
  X(query_condition_init, Ctx*, Condition*, Text, Data, uint64_t, Code)                                      \
  X(query_condition_set_use_enumeration, Ctx*, Condition*, int32_t)                                          \
  X(query_finalize, Ctx*, Query*)                                                                            \
  X(query_get_est_result_size_var, Ctx*, Query*, Text, uint64_t*, uint64_t*)                                 \
  X(query_get_est_result_size_var_nullable, Ctx*, Query*, Text, uint64_t*, uint64_t*, uint64_t*)             \
  X(query_get_fragment_num, Ctx*, Query*, uint32_t*)                                                         \
  X(query_get_fragment_uri, Ctx*, Query*, uint64_t, Text*)                                                   \
  X(query_get_stats, Ctx*, Query*, char**)                                                                   \
  X(query_get_status, Ctx*, Query*, Code*)                                                                   \
  X(query_set_condition, Ctx*, Query*, Condition*)                                                           \
  X(query_set_data_buffer, Ctx*, Query*, Text, void*, uint64_t*)                                             \
  X(query_set_layout, Ctx*, Query*, Code)                                                                    \
  X(query_set_offsets_buffer, Ctx*, Query*, Text, void*, uint64_t*)                                          \
  X(query_set_subarray_t, Ctx*, Query*, Subarray*)                                                           \
  X(query_set_validity_buffer, Ctx*, Query*, Text, void*, uint64_t*)                                         \
  X(query_submit, Ctx*, Query*)                                                                              \
  X(stats_free_str, char**)                                                                                  \
  X(string_view, String*, Text*, size_t*)                                                                    \
  X(subarray_add_range, Ctx*, Subarray*, uint32_t, Data, Data, Data)                                         \
  X(subarray_add_range_var, Ctx*, Subarray*, uint32_t, Data, uint64_t, Data, uint64_t)                       \
  X(subarray_alloc, Ctx*, Array*, Subarray**)                                                                \
  X(vfs_alloc, Ctx*, Config*, Vfs**)                                                                         \
  X(vfs_close, Ctx*, File*)                                                                                  \
  X(vfs_copy_file, Ctx*, Vfs*, Text, Text)                                                                   \
  X(vfs_file_size, Ctx*, Vfs*, Text, uint64_t*)                                                              \
  X(vfs_is_dir, Ctx*, Vfs*, Text, int32_t*)                                                                  \
  X(vfs_is_file, Ctx*, Vfs*, Text, int32_t*)                                                                 \
  X(vfs_ls, Ctx*, Vfs*, Text, int32_t (*)(Text, void*), void*)                                               \
  X(vfs_move_file, Ctx*, Vfs*, Text, Text)                                                                   \
  X(vfs_open, Ctx*, Vfs*, Text, Code, File**)                                                                \
  X(vfs_read, Ctx*, File*, uint64_t, void*, uint64_t)                                                        \
  X(vfs_remove_dir, Ctx*, Vfs*, Text)                                                                        \
  X(vfs_remove_file, Ctx*, Vfs*, Text)                                                                       \
  X(vfs_touch, Ctx*, Vfs*, Text)                                                                             \
  X(vfs_write, Ctx*, File*, Data, uint64_t)

struct Api {
#define DECLARE_FUNCTION(name, ...) int32_t (*name)(__VA_ARGS__);
  TILEDB_FUNCTIONS(DECLARE_FUNCTION)
#undef DECLARE_FUNCTION
#define DECLARE_FREE(Type, free) void (*free)(Type**);
  TILEDB_HANDLES(DECLARE_FREE)
#undef DECLARE_FREE
  uint64_t (*datatype_size)(Code);
  void (*version)(int32_t*, int32_t*, int32_t*);
};

// Loads the library, unless the process has one already. Throws if it or any function is missing.
void load_library(const std::string& path);
const Api& api();

struct Free {
#define DEFINE_FREE(Type, free) \
  void operator()(Type* handle) const { api().free(&handle); }
  TILEDB_HANDLES(DEFINE_FREE)
#undef DEFINE_FREE
};

template <class Handle>
using Owned = std::unique_ptr<Handle, Free>;

}  // namespace tilewise::tiledb
