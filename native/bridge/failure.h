#pragma once

#include <stdexcept>
#include <string>

namespace tilewise {

// A failure that reaches JavaScript as an Error whose `code` is one of the codes in src/core/errors.ts.
class Failure : public std::runtime_error {
 public:
  Failure(const char* code, const std::string& message) : std::runtime_error(message), code_(code) {}
  const char* code() const { return code_; }

 private:
  const char* code_;
};

// Throws unless a condition holds. It guards memory safety against a fault in our own TypeScript, since
// users' input is checked before it gets here.
inline void require(bool condition, const char* expectation) {
  if (!condition) throw Failure("INTERNAL", std::string("the addon expected ") + expectation);
}

}  // namespace tilewise
