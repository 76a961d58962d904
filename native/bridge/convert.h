// Converts between JavaScript values and `Value`.
#pragma once

#include <napi.h>

#include "bridge/value.h"

namespace tilewise {

// Typed arrays are borrowed and not copied, so the caller must keep `source` alive while it uses the result.
Value from_javascript(Napi::Value source);
Napi::Value to_javascript(Napi::Env env, const Value& source);

// Lets go of a resource now rather than at some garbage collection.
void close_resource(Napi::Value handle);

}  // namespace tilewise
