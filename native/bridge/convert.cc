#include "bridge/convert.h"

#include <algorithm>

namespace tilewise {
namespace {

using Holder = std::shared_ptr<Resource>;

constexpr int kDeepestNesting = 16;

Bytes borrow(Napi::TypedArray array) {
  void* data = nullptr;
  // ArrayBuffer() would refuse a SharedArrayBuffer.
  napi_get_typedarray_info(array.Env(), array, nullptr, nullptr, &data, nullptr, nullptr);
  return {static_cast<std::byte*>(data), array.ByteLength(), nullptr};
}

Value convert(Napi::Value source, int depth);

Value convert_object(Napi::Object source, int depth) {
  require(depth < kDeepestNesting, "less deeply nested data");
  if (source.IsArray()) {
    Value::List items(source.As<Napi::Array>().Length());
    for (uint32_t index = 0; index < items.size(); ++index) items[index] = convert(source[index], depth + 1);
    return items;
  }
  if (source.IsTypedArray()) return borrow(source.As<Napi::TypedArray>());
  Value::Record fields;
  const Napi::Array names = source.GetPropertyNames();
  for (uint32_t index = 0; index < names.Length(); ++index) {
    const Napi::Value name = names[index];
    fields.emplace_back(name.As<Napi::String>().Utf8Value(), convert(source.Get(name), depth + 1));
  }
  return fields;
}

Value convert(Napi::Value source, int depth) {
  bool lossless = false;
  switch (source.Type()) {
    case napi_boolean:
      return source.As<Napi::Boolean>().Value();
    case napi_number:
      return source.As<Napi::Number>().DoubleValue();
    case napi_bigint:
      return BigInteger{source.As<Napi::BigInt>().Uint64Value(&lossless)};
    case napi_string:
      return source.As<Napi::String>().Utf8Value();
    case napi_external:
      return *source.As<Napi::External<Holder>>().Data();
    case napi_object:
      return convert_object(source.As<Napi::Object>(), depth);
    default:
      return {};
  }
}

struct Exporter {
  Napi::Env env;

  Napi::Value operator()(std::monostate) const { return env.Undefined(); }
  Napi::Value operator()(bool content) const { return Napi::Boolean::New(env, content); }
  Napi::Value operator()(double content) const { return Napi::Number::New(env, content); }
  Napi::Value operator()(BigInteger content) const { return Napi::BigInt::New(env, content.bits); }
  Napi::Value operator()(const std::string& content) const { return Napi::String::New(env, content); }

  Napi::Value operator()(const Bytes& content) const {
    auto array = Napi::Uint8Array::New(env, content.size);
    std::copy_n(content.data, content.size, reinterpret_cast<std::byte*>(array.Data()));
    return array;
  }

  Napi::Value operator()(const Value::List& content) const {
    auto array = Napi::Array::New(env, content.size());
    for (uint32_t index = 0; index < content.size(); ++index)
      array[index] = to_javascript(env, content[index]);
    return array;
  }

  Napi::Value operator()(const Value::Record& content) const {
    auto object = Napi::Object::New(env);
    for (const auto& [name, value] : content) object[name] = to_javascript(env, value);
    return object;
  }

  Napi::Value operator()(const Holder& content) const {
    return Napi::External<Holder>::New(env, new Holder(content),
                                       [](Napi::Env, Holder* holder) { delete holder; });
  }
};

}  // namespace

Value from_javascript(Napi::Value source) { return convert(source, 0); }

Napi::Value to_javascript(Napi::Env env, const Value& source) {
  return std::visit(Exporter{env}, source.content());
}

void close_resource(Napi::Value handle) {
  if (handle.IsExternal()) handle.As<Napi::External<Holder>>().Data()->reset();
}

}  // namespace tilewise
