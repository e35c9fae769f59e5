// What a tape can do with its operands a, b and c. tape.py reads the names and their order here.
#pragma once

#include "functions.h"

// A truth is 1 or 0. A derivative may be 0 times infinity, which `firm_times` takes for 0. Those
// before `sqrt` are the quick ones.
#define GPULLS_EACH_OPERATION(X)                                \
  X(copy, a)                                                    \
  X(add, a + b)                                                 \
  X(subtract, a - b)                                            \
  X(multiply, (a * b))                                          \
  X(divide, a / b)                                              \
  X(multiply_add, (a * b) + c)                                  \
  X(multiply_subtract, (a * b) - c)                             \
  X(subtract_multiple, c - (a * b))                             \
  X(firm_times, select((a == V(0)) | (b == V(0)), V(0), a * b)) \
  X(where, select(a == V(0), c, b))                             \
  X(less, select(a < b, V(1), V(0)))                            \
  X(less_equal, select(a <= b, V(1), V(0)))                     \
  X(equal, select(a == b, V(1), V(0)))                          \
  X(maximum, select(a == a, larger(a, b), a))                   \
  X(minimum, select(a == a, smaller(a, b), a))                  \
  X(absolute, magnitude(a))                                     \
  X(sqrt, square_root(a))                                       \
  X(exp_of_product, exponential(a* b))                          \
  X(exp, exponential(a))                                        \
  X(log, logarithm(a))                                          \
  X(sin, sine(a))                                               \
  X(cos, cosine(a))                                             \
  X(expm1, GPULLS_LIBRARY(expm1, a))                            \
  X(log1p, GPULLS_LIBRARY(log1p, a))                            \
  X(cbrt, GPULLS_LIBRARY(cbrt, a))                              \
  X(tan, GPULLS_LIBRARY(tan, a))                                \
  X(arcsin, GPULLS_LIBRARY(asin, a))                            \
  X(arccos, GPULLS_LIBRARY(acos, a))                            \
  X(arctan, GPULLS_LIBRARY(atan, a))                            \
  X(sinh, GPULLS_LIBRARY(sinh, a))                              \
  X(cosh, GPULLS_LIBRARY(cosh, a))                              \
  X(tanh, hyperbolic_tangent(a))                                \
  X(arcsinh, GPULLS_LIBRARY(asinh, a))                          \
  X(arccosh, GPULLS_LIBRARY(acosh, a))                          \
  X(arctanh, GPULLS_LIBRARY(atanh, a))                          \
  X(erf, error_function(a))                                     \
  X(erfc, GPULLS_LIBRARY(erfc, a))                              \
  X(gamma, GPULLS_LIBRARY(tgamma, a))                           \
  X(gammaln, GPULLS_LIBRARY(lgamma, a))                         \
  X(floor, GPULLS_LIBRARY(floor, a))                            \
  X(rint, GPULLS_LIBRARY(rint, a))                              \
  X(power, GPULLS_LIBRARY_OF_TWO(pow, a, b))                    \
  X(arctan2, GPULLS_LIBRARY_OF_TWO(atan2, a, b))                \
  X(hypot, GPULLS_LIBRARY_OF_TWO(hypot, a, b))                  \
  X(fmod, GPULLS_LIBRARY_OF_TWO(fmod, a, b))                    \
  X(copysign, GPULLS_LIBRARY_OF_TWO(copysign, a, b))

namespace gpulls::curves {

#define GPULLS_DEFINE(name, value)                                                              \
  template <class V>                                                                            \
  GPULLS_INLINE V do_##name([[maybe_unused]] V a, [[maybe_unused]] V b, [[maybe_unused]] V c) { \
    return value;                                                                               \
  }
GPULLS_EACH_OPERATION(GPULLS_DEFINE)
#undef GPULLS_DEFINE

}  // namespace gpulls::curves
